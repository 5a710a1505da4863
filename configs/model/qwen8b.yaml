# Qwen3-8B, with its reasoning mode switched off.
path: Qwen/Qwen3-8B
chat_options:
  enable_thinking: false
