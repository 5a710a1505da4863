# Generates replies with a vLLM engine inside each training process. It needs the `vllm` extra.
_target_: craft.samplers.vllm.VllmSampler
# How many neighbouring ranks share one engine, each holding a part of its weights.
tensor_parallel: 1
# The share of each GPU's memory that vLLM may use while it generates. `null` gives it what the trainer leaves
# free.
memory_fraction: null
# Further arguments for `vllm.LLM`, each added as `+sampler.engine.NAME=VALUE`.
engine: {}
