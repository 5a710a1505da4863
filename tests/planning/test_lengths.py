import json

import pytest
from transformers import AutoTokenizer

from craft.config import compose
from craft.experiment import resolve
from craft.planning.estimate import Workload

LONGEST = "Which of these is the very longest row?"


def reward(completions):
    return [0.0] * len(completions)


@pytest.fixture
def workload(tiny_model, tmp_path):
    for split, prompts in {"train": ["Hi.", "Short?"], "test": [LONGEST]}.items():
        (tmp_path / f"{split}.jsonl").write_text("".join(json.dumps({"prompt": p}) + "\n" for p in prompts))
    rows = [f"env.{split}={tmp_path}/{split}.jsonl" for split in ("train", "test")]
    own = ["env=prompts", *rows, f"env.reward={__name__}.reward", f"model.path={tiny_model()}", "method=grpo"]
    return lambda *overrides: Workload.of(resolve(compose([*own, *overrides])))


@pytest.fixture
def longest(tiny_model):
    tokenizer, messages = AutoTokenizer.from_pretrained(tiny_model()), [{"role": "user", "content": LONGEST}]
    return len(tokenizer.apply_chat_template(messages, add_generation_prompt=True)["input_ids"])


@pytest.mark.parametrize("reply", [8, 2000])
def test_the_cache_holds_the_longest_row_and_a_reply_of_full_length(workload, longest, reply):
    run = workload(f"rollout.max_response_tokens={reply}")
    assert (run.prompt_tokens, run.max_turns) == (longest, 1)
    # 64 rows of float32 keys and values, in 2 layers with one head of 64.
    assert run.estimate("none").device["rollout"]["KV cache"] == 64 * 4 * 2 * 2 * 64 * (longest + reply)


class Talker:
    def reset(self, **row):
        return " And much more." * 20


def test_a_factory_may_add_to_a_prompt_up_to_the_limit(workload):
    run = workload(f"env.environment_factory={__name__}.Talker", "prompt.max_tokens=300")
    assert run.prompt_tokens >= 300


def test_long_replies_leave_their_logits_in_the_cpus_allocator(workload):
    long = "rollout.max_response_tokens=2000", "update.micro_batch_tokens=100000"
    # A micro-batch of replies, with 320 float32 logits a token, less the chunk that is in use.
    assert workload(*long).estimate("none").device["update"]["allocator's gaps"] == 4 * (320 * 100000 - 2**23)
    assert (
        "allocator's gaps" not in workload("rollout.max_response_tokens=8").estimate("none").device["update"]
    )


def test_limits_that_no_row_reaches_cost_nothing(workload):
    tight, loose = (workload(f"prompt.max_tokens={100 * n}", f"rollout.max_turns={n}") for n in (1, 100))
    assert tight.estimate("none") == loose.estimate("none")


def test_a_sibling_hint_is_as_long_as_a_reply(workload, longest):
    run = workload("method=craft", "teacher.hint=sibling", "rollout.max_response_tokens=500")
    assert longest + 500 < run.prompt_tokens < longest + 600


def test_prompts_that_depend_on_play_are_as_long_as_they_may_be(quick):
    for turns in (1, 3):
        overrides = [*quick, "method=grpo", "prompt.max_tokens=700", f"rollout.max_turns={turns}"]
        run = Workload.of(resolve(compose(overrides)))
        assert (run.prompt_tokens, run.max_turns) == (700, turns)
