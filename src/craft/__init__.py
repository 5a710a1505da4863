"""Train language-model agents with GRPO, self-distillation and counterfactual token credit."""
