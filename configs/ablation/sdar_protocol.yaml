# @package _global_
# As near to SDAR's run scripts as keys can come. docs/how-to/paper.md lists what still differs.
# Hydra cannot tell this file the environment, so each benchmark's config adds protocol/BENCHMARK/sdar.yaml.
defaults:
  - /ablation/protocol: sdar
