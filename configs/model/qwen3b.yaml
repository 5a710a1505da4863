# Qwen2.5-3B-Instruct.
path: Qwen/Qwen2.5-3B-Instruct
