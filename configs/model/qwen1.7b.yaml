# Qwen3-1.7B, with its reasoning mode switched off.
path: Qwen/Qwen3-1.7B
chat_options:
  enable_thinking: false
