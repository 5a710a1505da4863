# @package _global_
# Follows SDAR's run scripts as closely as keys can. docs/how-to/paper.md lists what still differs.

# Hydra cannot tell this file the environment, so each benchmark's config adds protocol/BENCHMARK/sdar.yaml.
defaults:
  - /ablation/protocol: sdar
