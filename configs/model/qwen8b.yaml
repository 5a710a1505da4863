# Qwen3-8B, with its reasoning mode switched off.
path: Qwen/Qwen3-8B
activation_checkpointing: true
chat_options:
  enable_thinking: false
