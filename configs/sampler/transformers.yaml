_target_: craft.samplers.transformers.TransformersSampler
max_batch: 64 # the memory plan takes fewer where these do not fit a GPU
