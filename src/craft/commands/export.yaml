# The keys of `craft export`, beside those of the config.

# The folder to write. It must be new or empty.
out: ???
# The type of the exported weights. `bfloat16` and `float16` take half the room of `float32`, and round the
# weights. Take `bfloat16` for a model that is to be served in it.
dtype: float32
# With `true`, a LoRA run is written as a peft adapter. With `false`, it is merged into its base model.
adapter: false
