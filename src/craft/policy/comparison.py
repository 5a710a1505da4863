"""Our scoring against the library's plain forward pass, for families that our tests do not cover."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from transformers import PreTrainedModel

from craft.policy.head import ScoreRequest
from craft.policy.model import Pair, Policy
from craft.policy.source import ModelSource

TOLERANCE = 1e-3
"""For log-probabilities in float32, where rounding stays below a tenth of it."""

_TEXT = "You stand in a kitchen, and see 2 mugs, a kettle and a locked drawer. What do you do next, and why? "


def probes(source: ModelSource) -> list[Pair]:
    """Of unequal lengths, so that they are padded. The second is how the first begins."""
    ids = np.resize(source.tokenizer.encode(_TEXT, add_special_tokens=False), 48).astype(np.int32)
    return [Pair(ids[:8], ids[8:]), Pair(ids[:8], ids[8:16]), Pair(ids[20:32], ids[32:])]


@contextmanager
def _in_float32(model: PreTrainedModel, layers: Sequence[nn.Module]) -> Iterator[None]:
    """On this rank's device a layer at a time, as the whole model may not fit. It is left as it was."""
    device = torch.device("cuda" if torch.cuda.is_initialized() else "cpu")

    def tensors(module: nn.Module) -> set[Tensor]:
        return {*module.parameters(), *module.buffers()}

    def lend(lent: Iterable[Tensor], until: ExitStack) -> None:
        for tensor in lent:
            until.callback(setattr, tensor, "data", tensor.data)
            tensor.data = tensor.data.to(device, torch.float32 if tensor.is_floating_point() else None)

    with torch.no_grad(), ExitStack() as pass_, ExitStack() as one_layer:
        lend(tensors(model).difference(*map(tensors, layers)), pass_)
        for layer in layers:
            pass_.enter_context(layer.register_forward_pre_hook(lambda m, _: lend(tensors(m), one_layer)))
            pass_.enter_context(layer.register_forward_hook(lambda *_: one_layer.close()))
        yield


def plain_scores(model: PreTrainedModel, layers: Sequence[nn.Module], pairs: Sequence[Pair]) -> Tensor:
    """One unpadded pass for each pair. The first pair's opening is taken from the second, which ends there.

    So a model that looks ahead differs from this, however it is run.
    """
    scores = []
    with _in_float32(model, layers):
        for pair in pairs:
            ids = torch.tensor([[*pair.prompt, *pair.response]]).to(
                model.get_input_embeddings().weight.device
            )
            logits = model(input_ids=ids.long(), use_cache=False).logits[0, len(pair.prompt) - 1 : -1]
            scores.append(logits.log_softmax(-1).gather(1, ids[0, len(pair.prompt) :, None].long())[:, 0])
    scores[0][: len(scores[1])] = scores[1]
    return torch.cat(scores)


def gap(model: PreTrainedModel, layers: Sequence[nn.Module], pairs: Sequence[Pair], plain: Tensor) -> float:
    """The largest on any rank, so that all decide alike. All ranks call it together."""
    with _in_float32(model, layers):
        ours = Policy(model, torch.float32, share_prefixes=False).score(pairs, ScoreRequest(1.0)).logp
    gaps = [float((ours - plain).abs().nan_to_num(torch.inf).max())]
    if dist.is_initialized():
        gaps *= dist.get_world_size()
        dist.all_gather_object(gaps, gaps[0])
    return max(gaps)
