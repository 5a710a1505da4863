# vLLM where it is installed and the run is on a GPU, else transformers. Name one of them to give it arguments.
_target_: ${fastest_sampler:${trainer.accelerator}}
