# One process on the CPU. The other trainers start from this one, and have the same keys.

# The kind of device: `cpu`, or `gpu` (also spelt `cuda`). `auto` takes a GPU if PyTorch sees one.
accelerator: cpu
# How several devices share the work. `ddp` keeps a whole model on each, and `fsdp` gives each a shard of it.
# `auto` takes `ddp` for several devices. On one GPU, `auto` takes `fsdp` if the run fits only with its
# weights offloaded.
strategy: auto
# How many devices each node uses, or a list of GPU numbers. `auto` takes all the GPUs. Each device gets one
# process, which is called a rank.
devices: 1
# How many machines take part in the run.
num_nodes: 1
# `bf16-mixed` runs the model in bfloat16, and `32-true` in float32. Trained weights and the optimiser's state
# are float32 either way. `auto` takes bfloat16 on GPUs that have it.
precision: auto

# The keys below are absent until the command line adds them with `+`.

# A time limit, written as `'DD:HH:MM:SS'`. When it is reached, the run finishes its step, saves a checkpoint
# and ends.
# +max_time: null
# Lightning's profiler to run: `simple`, `advanced` or `pytorch`.
# +profiler: null
# With `true`, PyTorch must use deterministic algorithms. With `warn`, it only warns where it has none.
# +deterministic: null
# Lightning sets `torch.backends.cudnn.benchmark` to this value.
# +benchmark: null
# With `true`, PyTorch names the operation that made a NaN in the backward pass. This is slow.
# +detect_anomaly: false
