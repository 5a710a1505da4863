"""Each kernel's values and gradients, against plain transformers or plain arithmetic in float32."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM

from craft.config import compose, read_settings
from craft.policy import spans
from craft.policy.head import LOGITS_PER_CHUNK, ScoreRequest, chunked_statistics, token_statistics
from craft.policy.loading import load_policy
from craft.policy.model import Pair
from craft.policy.prefix_tree import PrefixTree
from craft.policy.source import ModelSource
from gpu_check.job import Job
from gpu_check.machine import computing_dtype
from gpu_check.samples import relative_error, sample

_IN_FLOAT32 = 1e-3
_ONE_KERNEL_IN_BFLOAT16 = 0.02
_TIMES_PLAIN_ROUNDING = 3
_AS_IN_TRAINING = ScoreRequest(1.0, entropy=True)  # What is compiled here then serves the later parts.


def _pairs(vocabulary: int) -> list[Pair]:
    """Siblings, a later turn and a lone prompt: enough that the last layer skips positions."""
    random = np.random.default_rng(0)

    def draw(length: int) -> np.ndarray:
        return random.integers(0, vocabulary, length, dtype=np.int32)

    first, second = draw(701), draw(530)
    pairs = [Pair(prompt, draw(length)) for prompt in (first, second) for length in (130, 47, 1)]
    later = np.concatenate([first, pairs[0].response, draw(19)])
    return [*pairs, Pair(later, draw(64)), Pair(np.concatenate([second[:200], draw(90)]), draw(33))]


def _slopes(like: Tensor) -> Tensor:
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(0)).to(like)


def _with_gradients(function: Callable[..., Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    output = function(*inputs).float()
    return [output, *torch.autograd.grad(output, inputs, _slopes(output))]


def _attention(job: Job) -> None:
    config = AutoConfig.from_pretrained(job.model)
    heads, key_heads, width = config.num_attention_heads, config.num_key_value_heads, config.head_dim
    tree = PrefixTree([pair.inputs for pair in _pairs(config.vocab_size)], torch.device(job.device))
    sees = torch.zeros(len(tree.ids), len(tree.ids), dtype=torch.bool)
    for path in map(torch.from_numpy, tree.paths):
        sees[path[:, None], path] = torch.ones(len(path), len(path), dtype=torch.bool).tril()

    def plain(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        key, value = (states.repeat_interleave(heads // key_heads, 1) for states in (key, value))
        scores = torch.einsum("qhw,khw->hqk", query, key) * 0.1
        weights = scores.masked_fill(~sees.to(job.device), -torch.inf).softmax(-1)
        return torch.einsum("hqk,khw->qhw", weights, value)

    torch.manual_seed(0)
    states = [
        torch.randn(len(tree.ids), count, width, device=job.device).bfloat16().float()
        for count in (heads, key_heads, key_heads)
    ]
    expected = _with_gradients(plain, states)
    for dtype in {torch.float32, computing_dtype(job)}:
        given, exact = [tensor.to(dtype) for tensor in states], dtype == torch.float32
        found = _with_gradients(lambda *states: tree.spans.attend(*states, 0.1), given)
        names = ("output", "gradient of queries", "gradient of keys", "gradient of values")
        for name, ours, theirs in zip(names, found, expected, strict=True):
            bound = _IN_FLOAT32 if exact else _ONE_KERNEL_IN_BFLOAT16
            job.require(f"attention in {dtype}: error of {name}", relative_error(ours, theirs), bound)
        if not (exact or job.tiny):
            job.require("calls that take FlashAttention", spans._has_flash_kernel(*given), above=0)


def _head(job: Job) -> None:
    """With all that a method may ask of it, over more than one chunk. On a GPU it is compiled."""
    config, request = AutoConfig.from_pretrained(job.model), ScoreRequest(0.7, entropy=True, rivals=4)
    rows = LOGITS_PER_CHUNK[job.device] // config.vocab_size + 37
    torch.manual_seed(0)
    with torch.device(job.device):
        hidden, weight = (
            torch.randn(2 * rows, config.hidden_size),
            torch.randn(config.vocab_size, config.hidden_size),
        )
        weight /= config.hidden_size**0.5
        # Rounding would decide between rivals that are nearly level.
        gaps = -(hidden @ weight.T).topk(request.rivals + 2).values.diff()
        hidden = hidden[gaps.amin(-1) > 1e-3][:rows]
        targets, noise = torch.randint(0, config.vocab_size, (rows, 3)), torch.rand(rows)

    def plain(hidden: Tensor, weight: Tensor) -> Tensor:
        logits = hidden @ weight.T
        extras = token_statistics(logits, targets, noise, request)[2:]
        return torch.cat([_plain_scores(logits / request.temperature, targets[:, 0]), extras])

    expected = _with_gradients(plain, (hidden, weight))
    found = _with_gradients(
        lambda *given: chunked_statistics(*given, targets, noise, request), (hidden, weight)
    )
    for name, ours, theirs in zip(
        ("scores", "gradient of states", "gradient of weights"), found, expected, strict=True
    ):
        job.require(f"output head: error of {name}", relative_error(ours, theirs), _IN_FLOAT32)


def _plain_scores(logits: Tensor, targets: Tensor) -> Tensor:
    logp = logits.float().log_softmax(-1)
    return torch.stack([logp.gather(1, targets[:, None])[:, 0], -(logp.exp() * logp).sum(-1)])


def _plain_model(job: Job, pairs: Sequence[Pair], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """One sequence at a time, with eager attention."""
    model = (
        AutoModelForCausalLM.from_pretrained(job.model, attn_implementation="eager").to(job.device).float()
    )
    lengths, scores = [len(pair.response) for pair in pairs], []
    slopes = _slopes(torch.empty(2, sum(lengths), device=job.device)).split(lengths, dim=1)
    for pair, slope in zip(pairs, slopes, strict=True):
        ids = torch.from_numpy(np.concatenate([pair.prompt, pair.response])).to(job.device, torch.long)
        with torch.autocast(job.device, torch.bfloat16, enabled=dtype == torch.bfloat16):
            logits = model(ids[None], use_cache=False).logits[0, len(pair.prompt) - 1 : -1]
        own = _plain_scores(logits, ids[len(pair.prompt) :])
        own.backward(slope)
        scores.append(own.detach())
    return torch.cat(scores, dim=1)[0], sample(weight.grad for weight in model.parameters())


def _our_model(job: Job, pairs: Sequence[Pair], dtype: torch.dtype, *overrides: str) -> tuple[Tensor, Tensor]:
    settings = read_settings(compose([f"model.path={job.model}", *overrides])).model
    policy = load_policy(ModelSource.open(str(job.model)), settings, dtype).to(job.device)
    scores = policy(pairs, _AS_IN_TRAINING)[:2]
    scores.backward(_slopes(scores))
    return scores[0].detach(), sample(weight.grad for weight in policy.parameters())


def _whole_model(job: Job) -> None:
    pairs, dtype = _pairs(AutoConfig.from_pretrained(job.model).vocab_size), computing_dtype(job)
    logp, gradient = _plain_model(job, pairs, torch.float32)

    def errors(found: tuple[Tensor, Tensor]) -> dict[str, float]:
        return {
            "mean error of log-probabilities": float((found[0] - logp).abs().mean()),
            "error of gradients": relative_error(found[1], gradient),
        }

    with torch.compiler.set_stance("force_eager"):  # As on the cards that compute in float32.
        found = _our_model(job, pairs, torch.float32, "model.activation_checkpointing=true")
    for name, error in errors(found).items():
        job.require(f"shared prefixes in float32, recomputed: {name}", error, _IN_FLOAT32)
    rounding = errors(_plain_model(job, pairs, dtype))
    job.record(rounding_of_plain_transformers=rounding)
    paths = {
        "shared prefixes": ["model.activation_checkpointing=false"],
        "padded rows, recomputed": ["model.share_prefixes=false", "model.activation_checkpointing=true"],
    }
    for path, overrides in paths.items():
        for name, error in errors(_our_model(job, pairs, dtype, *overrides)).items():
            bound = max(_IN_FLOAT32, _TIMES_PLAIN_ROUNDING * rounding[name])
            job.require(f"{path} in {dtype}: {name}", error, bound)


def compare(job: Job) -> None:
    _attention(job)
    _whole_model(job)
    _head(job)
