"""What the three benchmarks share with SDAR by default, and what ablation=sdar_protocol adds."""

import json
from pathlib import Path

import pytest
from support import ROOT

from craft.config import build, compose, flatten, read_settings
from craft.envs import Action, Environment, Observation, Task
from craft.envs.reply import Reply
from craft.envs.search import SearchQA
from craft.envs.webshop import ToyShop, WebShop
from craft.envs.webshop.toy import write_toy_files


def settings(*overrides):
    return read_settings(compose(overrides))


def parsed(name, response):
    """As the episode loop hands it over."""
    reply = Reply(response)
    return build("env", settings(f"env={name}").env, Environment).parse(reply)


@pytest.mark.parametrize("name", ["alfworld", "webshop", "webshop_toy"])
def test_chinese_is_malformed_even_in_the_reasoning(name):
    assert parsed(name, "<think>\u8336</think><action>Look</action>") == Action("look", valid=False)
    assert parsed(name, "<think>R\xf6ntgen \u3042</think><action>Look</action>") == Action("look")


def test_search_needs_no_reasoning_but_counts_an_action_opened_in_it():
    assert not settings("env=search").prompt.require_think
    assert parsed("search", "<answer>\u8336</answer>").valid
    assert parsed("search", "<think><search>?</think><answer>x</answer>") == Action(
        "<answer>x</answer>", False
    )


def test_a_shop_built_from_released_arguments_keeps_its_rewards_and_facts():
    released, now = ToyShop(), ToyShop(penalise_chinese=True)
    assert released.parse("\u8336<action>a</action>").valid
    assert released.facts() == {"nouns": "approximate"} != now.facts()


@pytest.mark.parametrize(
    ("name", "headline", "first"),
    [("alfworld", "success", True), ("search", "success_macro", False), ("webshop", "score", True)],
)
def test_the_papers_experiments(name, headline, first):
    chosen = settings(f"experiment={name}_qwen3b")
    assert (chosen.evaluation.headline, chosen.evaluates_after(0)) == (headline, first)
    assert not chosen.update.even_mini_batches


def test_each_stand_in_has_its_caveat():
    assert "BM25" in SearchQA().caveats()[0] and "approximate" in WebShop(nouns="approximate").caveats()[0]
    assert "trained on" in WebShop(nouns="spacy", train_on_test=True).caveats()[0]
    assert SearchQA(retriever="dense").caveats() == WebShop(nouns="spacy").caveats() == []


def test_test_goals_are_trained_on_only_when_asked(tmp_path):
    write_toy_files(tmp_path)
    apart, mixed = (
        WebShop(tmp_path, test_goals=8, train_on_test=on, nouns="approximate") for on in (False, True)
    )
    train, test = ([task.id for task in apart.tasks(split)] for split in ("train", "test"))
    assert not set(train) & set(test)
    assert [task.id for task in mixed.tasks("train")] == train + test
    assert [task.id for task in mixed.tasks("test")] == test


def test_passages_as_json(tmp_path):
    (tmp_path / "test.jsonl").write_text(json.dumps({"question": "Who?", "answer": "x"}))
    (tmp_path / "c.jsonl").write_text(json.dumps({"contents": '"X-ray"\nR\xf6ntgen found it.'}))
    text, coded = (
        SearchQA(tmp_path, {"test": Path("test.jsonl")}, Path("c.jsonl"), passages=p)
        for p in ("text", "json")
    )
    play = coded.play(coded.tasks("test")[0])
    next(play)
    expected = r'<information>{"result": "Doc 1: \"X-ray\"\nR\u00f6ntgen found it.\n"}</information>'
    assert play.send("<search>found</search>").text == expected
    assert text.facts().keys() == {"retriever", "top_k", "corpus"} < coded.facts().keys()


SHARED = {"rollout.stop_at_action", "prompt.hint_place", "skills.path", "update.even_mini_batches"}
OWN = {
    "alfworld": set(),
    "search": {"env.retriever", "env.passages"},
    "webshop": {"env.train_on_test"},
}


@pytest.mark.parametrize("name", OWN)
def test_the_ablation_sets_its_benchmarks_keys_and_the_manual_names_each(name):
    before = flatten(settings(f"experiment={name}_qwen3b").model_dump())
    chosen = settings(f"experiment={name}_qwen3b", "ablation=sdar_protocol")
    changed = {key: value for key, value in flatten(chosen.model_dump()).items() if before[key] != value}
    assert changed.keys() == SHARED | OWN[name] | {"prompt.template"}
    assert build("env", chosen.env, Environment)
    assert settings(f"experiment={name}_qwen3b", "ablation=[a1,sdar_protocol]").prompt == chosen.prompt
    page = (ROOT / "docs/how-to/paper.md").read_text()
    for key, value in changed.items():
        assert (
            f"`{key}`" if key in ("skills.path", "prompt.template") else f"`{key}={value}`".lower()
        ) in page


@pytest.mark.parametrize("name", OWN)
def test_its_prompts_show_each_turn_once_and_end_with_the_instructions(name, tiny_model):
    from transformers import AutoTokenizer

    from craft.rollout.prompts import PastTurn, Prompter

    chosen = settings(f"experiment={name}_qwen3b", "ablation=sdar_protocol", "rollout.max_turns=77")
    prompter = Prompter(AutoTokenizer.from_pretrained(tiny_model()), chosen)
    past = [PastTurn(1, "", "DID1"), PastTurn(2, "SAW2", "DID2")]
    message = prompter.student(Task("t", "TASK"), Observation("SAW3", ["CAN"]), past).message
    parts = ["TASK", "DID1", "SAW2", "DID2", "SAW3", *(["CAN"] if name != "search" else []), "<think>"]
    assert sorted(parts, key=message.index) == parts and all(message.count(part) == 1 for part in parts)
    assert "77" not in message
