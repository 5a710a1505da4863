# Qwen3-1.7B, with its reasoning mode switched off.
path: Qwen/Qwen3-1.7B
activation_checkpointing: true
chat_options:
  enable_thinking: false
