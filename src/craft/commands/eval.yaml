# The keys of `craft eval`, beside those of the config.

# A JSON file for the result. It may replace an earlier result, but no other kind of file. With `null`, the
# result is only printed.
out: null
