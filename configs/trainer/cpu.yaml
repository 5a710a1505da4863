accelerator: cpu
strategy: auto # DDP if there is more than one device
devices: 1
num_nodes: 1
precision: auto # bf16-mixed on GPUs that have it, else 32-true
