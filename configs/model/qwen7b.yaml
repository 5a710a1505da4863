# Qwen2.5-7B-Instruct.
path: Qwen/Qwen2.5-7B-Instruct
