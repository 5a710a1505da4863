"""A next turn that starts from a finished reply's cache scores as a plain pass does, and computes less."""

import numpy as np
import pytest
import torch
from ragged_turns import load
from support import plain_logp

from craft.cluster.ranks import Ranks
from craft.policy import prefix_tree
from craft.policy.source import ModelSource
from craft.samplers import Request, SamplerContext, finished_rows
from craft.samplers.transformers import TransformersSampler


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(finished_rows, "LARGE_WEIGHT", 1000)


def started(folder, policy):
    sampler, place = (
        TransformersSampler(),
        (policy.compute_dtype, torch.device("cpu"), Ranks(), False, folder, 0.5),
    )
    sampler.start(SamplerContext(ModelSource.open(str(folder)), None, (), 5, 64, *place))
    sampler.sync(policy)
    return sampler


def ids(*parts):
    return np.concatenate(parts).astype(np.int32)


def answer(sampler, prompts):
    sampler.submit([Request(n, prompt, 1.0, n, 1 + n % 4, stops=False) for n, prompt in enumerate(prompts)])
    done = []
    while len(done) < len(prompts):
        done += sampler.poll()
    return sorted(done, key=lambda reply: reply.id)


@pytest.mark.parametrize(
    ("options", "few_positions", "tolerance"),
    [
        ({}, 0, 1e-4),
        pytest.param({"rank": 4}, 1024, 1e-4, marks=pytest.mark.slow),
        ({"dtype": torch.bfloat16}, 1024, 0.1),
    ],
    ids=str,
)
@torch.no_grad()
def test_any_overlap_scores_as_a_plain_pass(
    options, few_positions, tolerance, large, tiny_model, monkeypatch
):
    monkeypatch.setattr(prefix_tree, "FEW_POSITIONS", few_positions)
    sampler, rng = started(tiny_model(), load(tiny_model(), **options)), np.random.default_rng(0)
    plain = load(tiny_model(), share=False, rank=options.get("rank", 0)).model
    sampler.rows, texts = 4, [ids([0])]
    for _ in range(5):
        # Each goes on from an earlier text, parts from it, or is a beginning of it.
        earlier = [texts[index] for index in rng.integers(len(texts), size=6)]
        prompts = [
            ids(text[: rng.integers(1, 2 * len(text) + 1)], rng.integers(0, 2, rng.integers(4)))
            for text in earlier
        ]
        replies = answer(sampler, prompts)
        for prompt, reply in zip(prompts, replies, strict=True):
            assert reply.logp == pytest.approx(plain_logp(plain, prompt, reply.token_ids)[0], abs=tolerance)
        texts = [ids(prompt, reply.token_ids) for prompt, reply in zip(prompts, replies, strict=True)]
        assert 0 < len(sampler._finished) <= sampler.rows


def second_prefill(folder, between=lambda sampler, policy: None):
    """The positions that it computes, after two prompts of 20 tokens, replies of 1 and 2, and 5 more."""
    policy, passes = load(folder), []
    sampler, prompts = started(folder, policy), [ids(np.arange(20)), ids(np.arange(20, 40))]
    replies = answer(sampler, prompts)
    between(sampler, policy)
    policy.model.get_input_embeddings().register_forward_pre_hook(
        lambda _, args: passes.append(args[0].numel())
    )
    answer(
        sampler, [ids(p, reply.token_ids, np.arange(5)) for p, reply in zip(prompts, replies, strict=True)]
    )
    return passes[0]


def test_a_next_turn_computes_only_the_last_token_of_the_reply_and_what_follows(large, tiny_model):
    assert second_prefill(tiny_model()) == 2 * (1 + 5)


@pytest.mark.parametrize(
    "between", [lambda sampler, policy: sampler.sync(policy), lambda sampler, _: sampler.finish()]
)
def test_nothing_outlives_the_weights_or_the_rollout(between, large, tiny_model):
    assert second_prefill(tiny_model(), between) == 26 + 27


def test_a_small_model_computes_each_prompt_whole(tiny_model):
    assert second_prefill(tiny_model()) == 26 + 27
