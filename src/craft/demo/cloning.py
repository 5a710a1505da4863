"""Behaviour cloning of a small Qwen2 from random weights."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from rich.progress import track
from torch.nn.functional import one_hot
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedModel, PreTrainedTokenizerBase, Qwen2Config, Qwen2ForCausalLM

_BATCH = 32
_SORTED_BATCHES = 8
_MUON_LR = 4e-3
_ADAM_LR = 3e-3


@dataclass(frozen=True)
class Example:
    prompt: list[int]
    replies: list[list[int]]
    """Equally good replies. They differ in one token, so any of them gives the context for all."""


def new_model(tokenizer: PreTrainedTokenizerBase) -> PreTrainedModel:
    config = Qwen2Config(
        vocab_size=len(tokenizer),
        hidden_size=128,
        num_attention_heads=2,  # vLLM on a CPU needs heads of size 64.
        num_key_value_heads=2,
        num_hidden_layers=3,
        intermediate_size=192,
        max_position_embeddings=8192,
        initializer_range=0.05,
        tie_word_embeddings=True,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.pad_token_id,
    )
    return Qwen2ForCausalLM(config)


def _batches(examples: Sequence[Example], rng: random.Random) -> Iterator[list[Example]]:
    """Endless. Examples of like length go together, which saves padding."""
    while True:
        pool = sorted(rng.choices(examples, k=_BATCH * _SORTED_BATCHES), key=lambda e: len(e.prompt))
        for start in rng.sample(range(0, len(pool), _BATCH), _SORTED_BATCHES):
            yield pool[start : start + _BATCH]


def cloning_loss(model: PreTrainedModel, batch: Sequence[Example], rng: random.Random) -> torch.Tensor:
    """Cross-entropy against all the good replies at once, so that guesses add no noise to the gradient."""
    rows = [torch.tensor(e.prompt + rng.choice(e.replies)[:-1]) for e in batch]
    hidden = model.model(pad_sequence(rows, batch_first=True), use_cache=False).last_hidden_state
    replying = [torch.arange(len(row)) >= len(e.prompt) - 1 for row, e in zip(rows, batch, strict=True)]
    logits = model.lm_head(hidden[pad_sequence(replying, batch_first=True)])
    targets = [one_hot(torch.tensor(e.replies), logits.shape[1]).float().mean(0) for e in batch]
    return torch.nn.functional.cross_entropy(logits, torch.cat(targets))


class _Muon(torch.optim.Optimizer):
    """Orthogonalised momentum. PyTorch's works in bfloat16, which takes many CPUs a second an update."""

    def __init__(self, matrices: list[torch.Tensor], lr: float) -> None:
        super().__init__(matrices, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for matrix in group["params"]:
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            update = matrix.grad.lerp(momentum.lerp_(matrix.grad, 0.05), 0.95)
            update /= update.norm() + 1e-7
            wide = update if len(update) <= update.shape[1] else update.T
            for _ in range(5):  # Each round moves the singular values towards 1.
                gram = wide @ wide.T
                wide.copy_(3.4445 * wide + (2.0315 * gram @ gram - 4.775 * gram) @ wide)
            matrix.mul_(1 - 0.1 * group["lr"]).sub_(update, alpha=0.2 * group["lr"] * wide.shape[1] ** 0.5)


def clone(model: PreTrainedModel, examples: Sequence[Example], updates: int, rng: random.Random) -> None:
    # With AdamW alone, a model this small is slow to learn to copy from its prompt.
    matrices = [p for p in model.model.layers.parameters() if p.ndim == 2]
    others = [p for p in model.parameters() if all(p is not matrix for matrix in matrices)]
    optimizers = [
        _Muon(matrices, _MUON_LR),
        torch.optim.AdamW(others, _ADAM_LR, betas=(0.9, 0.98)),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(o, lambda n: min((n + 1) / 50, 1, 2.5 * (1 - n / updates)))
        for o in optimizers
    ]
    batches = _batches(examples, rng)
    for _ in track(range(updates), "Cloning the expert"):
        cloning_loss(model, next(batches), rng).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            optimizer.step()
            schedule.step()
        model.zero_grad()
