# The keys of `craft audit`, beside those of the config.

# How many sampled tokens to measure.
tokens: 128
# How many episodes are played on from a token in each of three ways: with the sampled token, with a new draw
# from the student, and with a draw from the teacher. The audit so plays 3 x tokens x rerolls episodes.
rerolls: 16
# A JSON file for the figures of every token. A page of plots is written beside it. With `null`, the result
# is only printed.
out: null
