# Uses vLLM if it is installed and the model runs in bfloat16 on a GPU. Otherwise it uses transformers.
_target_: auto
# This applies if transformers is chosen, and means the same as under `sampler=transformers`.
max_batch: 64
# This applies if vLLM is chosen, and means the same as under `sampler=vllm`.
tensor_parallel: 1
# This applies if vLLM is chosen, and means the same as under `sampler=vllm`.
memory_fraction: null
# This applies if vLLM is chosen, and means the same as under `sampler=vllm`.
engine: {}
