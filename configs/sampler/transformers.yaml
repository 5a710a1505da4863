_target_: craft.samplers.transformers.TransformersSampler
max_batch: 64
