# The keys of `craft hints`, beside those of the config.

# How many training tasks to try. Each is played once without the hint, and once with it in each place.
tasks: 48
# A JSON file for the figures. With `null`, they are only printed.
out: null
