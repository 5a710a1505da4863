# Generates replies with the trainer's own model. It suits small models, and runs that must repeat exactly.
_target_: craft.samplers.transformers.TransformersSampler
# The most replies that each rank generates at once. craft lowers it if that many do not fit the GPU.
max_batch: 64
