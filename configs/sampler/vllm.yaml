_target_: craft.samplers.vllm.VllmSampler
tensor_parallel: 1
memory_fraction: null # of each GPU; by default, what the trainer leaves free
engine: {} # more arguments for vllm.LLM
