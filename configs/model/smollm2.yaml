# SmolLM2-135M-Instruct, a pretrained model that is small enough to train on a CPU.
path: HuggingFaceTB/SmolLM2-135M-Instruct
