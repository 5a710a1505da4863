"""The episode loop, prompts and skills."""
