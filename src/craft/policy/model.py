"""A causal language model as a scorer of responses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from craft.episode import TokenIds
from craft.policy.head import ScoreRequest, TokenScores, chunked_statistics, token_statistics, unpack
from craft.policy.last_layer import skip_unread
from craft.policy.matmul import use_faster_matmul
from craft.policy.prefix_tree import PrefixTree


@dataclass(frozen=True)
class Pair:
    """A response to score, and the prompt to score it under. `seed` fixes the draw of rivals."""

    prompt: TokenIds
    response: TokenIds
    seed: int = 0
    watched: TokenIds | None = None
    """[response, k]: other tokens to score at each place."""

    @property
    def inputs(self) -> TokenIds:
        """The last token predicts nothing, so it is never fed."""
        return np.concatenate([self.prompt, self.response[:-1]])

    @property
    def targets(self) -> TokenIds:
        return np.column_stack([self.response] if self.watched is None else [self.response, self.watched])


class Policy(nn.Module):
    def __init__(self, model: PreTrainedModel, dtype: torch.dtype, share_prefixes: bool) -> None:
        super().__init__()
        self.model = model
        self.compute_dtype = dtype
        self.share_prefixes = share_prefixes
        self.dithered: frozenset[str] = frozenset()
        """The weights that stand for their values in bfloat16. The bits beyond those began as noise."""
        use_faster_matmul(model)
        if share_prefixes:
            skip_unread(model)
        self.eval()

    def train(self, mode: bool = True) -> Self:
        """Always without dropout, which would make `logp` differ from `old` under equal weights."""
        return super().train(False)

    def autocast(self, device: torch.device) -> torch.autocast:
        return torch.autocast(device.type, torch.bfloat16, enabled=self.compute_dtype == torch.bfloat16)

    def score(self, pairs: Sequence[Pair], request: ScoreRequest) -> TokenScores[Tensor]:
        """For all the response tokens, in the order given."""
        return unpack(self(pairs, request), request)

    def forward(self, pairs: Sequence[Pair], request: ScoreRequest) -> Tensor:
        # Read here, where FSDP has gathered the weights, which may otherwise rest on the CPU.
        device = self.model.get_input_embeddings().weight.device
        targets = torch.from_numpy(np.concatenate([pair.targets for pair in pairs])).to(device, torch.long)
        noise = torch.zeros(len(targets), device=device)
        if request.rivals:
            draws = [np.random.default_rng(pair.seed).random(len(pair.response)) for pair in pairs]
            noise = torch.from_numpy(np.concatenate(draws)).to(noise)
        with self.autocast(device):
            if not self.share_prefixes:
                logits = self._padded_logits(pairs, device)
                return token_statistics(logits, targets, noise, request)
            hidden = self._shared_hidden_states(pairs, device)
            weight = self.model.lm_head.weight
            return chunked_statistics(hidden, weight, targets, noise, request)

    def _shared_hidden_states(self, pairs: Sequence[Pair], device: torch.device) -> Tensor:
        tree = PrefixTree([pair.inputs for pair in pairs], device, [len(pair.response) for pair in pairs])
        hidden = self.model.model(**tree.model_inputs(), use_cache=False).last_hidden_state[0]
        read = [path[len(pair.prompt) - 1 :] for pair, path in zip(pairs, tree.paths, strict=True)]
        return hidden.index_select(0, torch.from_numpy(np.concatenate(read)).to(device))

    def _padded_logits(self, pairs: Sequence[Pair], device: torch.device) -> Tensor:
        """The plain path: the model's own forward pass. Padding is on the right, where nothing looks."""
        rows = [torch.from_numpy(pair.inputs).long() for pair in pairs]
        ids = nn.utils.rnn.pad_sequence(rows, batch_first=True).to(device)
        skipped = min(len(pair.prompt) for pair in pairs) - 1
        logits = self.model(input_ids=ids, use_cache=False, logits_to_keep=ids.shape[1] - skipped).logits
        skipped = ids.shape[1] - logits.shape[1]  # Some models ignore `logits_to_keep`.
        read = torch.zeros(logits.shape[:2], dtype=torch.bool)
        for row, pair in enumerate(pairs):
            read[row, len(pair.prompt) - 1 - skipped : len(rows[row]) - skipped] = True
        return logits[read.to(device)]
