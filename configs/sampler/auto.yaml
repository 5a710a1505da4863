# vLLM where it is installed and passes run in bfloat16 on a GPU, else transformers.
# The one that is chosen takes its own keys.
_target_: auto
max_batch: 64 # as in transformers.yaml
tensor_parallel: 1 # this and the rest as in vllm.yaml
memory_fraction: null
engine: {}
