"""Against what the original program returned on the 1,000-product set."""

import hashlib
import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from craft.envs.webshop import WebShop, load_shop
from craft.envs.webshop.nouns import resolve
from craft.envs.webshop.session import Session


def recorded(real_data, name):
    with (real_data / "reference" / f"webshop_{name}.jsonl").open() as rows:
        return [json.loads(row) for row in rows]


def shop_with(real_data, nouns):
    if nouns == "spacy" and resolve("auto") != "spacy":
        pytest.skip("spaCy's en_core_web_sm is not installed")
    return load_shop(real_data / "webshop", nouns=nouns)


SPACY = [pytest.mark.slow, pytest.mark.extras]
BOTH = ["approximate", pytest.param("spacy", marks=SPACY)]


@pytest.mark.parametrize("nouns", BOTH)
def test_pages_equal_the_originals_byte_for_byte(real_data, nouns):
    shop, prices = shop_with(real_data, nouns), {}
    stored = shop.catalogue.product
    shop.catalogue.product = lambda asin: replace(stored(asin), price=prices.get(asin, stored(asin).price))
    pages = 0
    for transcript in recorded(real_data, "transcripts"):
        prices.update(transcript["prices"])
        session = Session(shop, transcript["goal"])
        for step in [transcript["start"], *transcript["steps"]]:
            if "action" in step:
                session.step(step["action"])
            assert (session.score is not None) == step.get("done", False)
            if session.score is None:
                heading = ["WebShop"] if session.has_search_bar else []
                parts = [
                    *heading,
                    "Instruction:",
                    transcript["goal"]["instruction_text"].strip(),
                    session.body,
                ]
                seen = (" [SEP] ".join(parts), session.clickables, session.has_search_bar)
                assert seen == (step["text"], step["clickables"], step["has_search_bar"])
                pages += 1
            elif nouns == "spacy":
                assert session.score == step["reward"]
    assert pages == 983


def test_rankings_equal_lucenes(real_data, real_shop):
    rows = recorded(real_data, "searches")
    assert len(rows) == 200
    assert [real_shop.shop.search(row["query"]) for row in rows] == [row["asins"] for row in rows]


@pytest.mark.parametrize("nouns", BOTH)
def test_rewards_agree(real_data, nouns):
    shop, rows = shop_with(real_data, nouns), recorded(real_data, "rewards")
    ours = np.array([shop.score(row["goal"], row["asin"], row["options"], row["price"]) for row in rows])
    theirs = np.array([row["reward"] for row in rows])
    print(
        f"\n{nouns}: {(ours == theirs).sum()} of {len(rows)} equal, mean gap {abs(ours - theirs).mean():.4f}"
    )
    assert (ours == theirs).mean() >= {"spacy": 0.995, "approximate": 0.95}[nouns]
    assert ((ours == 1) == (theirs == 1)).all()


def test_goals_are_worded_and_limited_as_the_originals(real_data, real_shop):
    human = WebShop(real_data / "webshop", goals="human", test_goals=1, nouns="approximate")
    tasks = [task for env in (real_shop, human) for split in ("train", "test") for task in env.tasks(split)]

    def without_limit(goal):
        text = goal["instruction_text"].replace(f"lower than {goal['price_upper']:.2f} dollars", "")
        return json.dumps([goal["asin"], text, goal["attributes"], goal["goal_options"]])

    ours = {without_limit(task.data) for task in tasks}
    assert {without_limit(row["goal"]) for row in recorded(real_data, "rewards")} <= ours
    for task in tasks:
        price, limit = real_shop.shop.catalogue.product(task.data["asin"]).price, task.data["price_upper"]
        assert 10 < limit - price <= 40 if price < 980 else limit == 1_000_000


def test_the_test_goals_are_the_originals_and_none_is_trained_on(real_shop):
    train, test = real_shop.tasks("train"), real_shop.tasks("test")
    listed = json.dumps([[task.data["asin"], task.data["goal_options"]] for task in test])
    # The same digest of the first 500 goals of the original's server.
    assert hashlib.sha256(listed.encode()).hexdigest().startswith("93918b755bc929f85060abe6856c2b94")
    assert (len(train), len(test)) == (6409, 500)
    assert len({task.id for task in [*train, *test]}) == 6909
    assert not {task.text for task in train} & {task.text for task in test}


def test_some_goals_fail_even_with_the_very_options_that_they_name(real_shop):
    goals = [task.data for split in ("train", "test") for task in real_shop.tasks(split)]
    scores = [real_shop.shop.score(goal, goal["asin"], goal["goal_options"], 0) for goal in goals]
    assert round(100 * np.mean(np.array(scores) < 1), 1) == 6.6


@pytest.mark.parametrize(
    ("nouns", "goals", "split", "reached"),
    [
        ("approximate", "synthetic", "test", 480),
        ("approximate", "human", "train", 12),
        ("approximate", "human", "test", 1),
        pytest.param("spacy", "synthetic", "test", 480, marks=SPACY),
        pytest.param("spacy", "synthetic", "train", 5971, marks=SPACY),
    ],
)
def test_the_oracle_reaches_the_documented_share(real_data, run, nouns, goals, split, reached):
    shop_with(real_data, nouns)
    env = WebShop(real_data / "webshop", goals=goals, test_goals=1 if goals == "human" else 500, nouns=nouns)
    episodes = [run(env, task) for task in env.tasks(split)]
    assert all(pages[-1].done and len(pages) - 1 <= 15 for pages in episodes)
    won = sum(pages[-1].reward == 10 for pages in episodes)
    print(f"\n{goals} {split}, {nouns}: {won} of {len(episodes)}")
    assert won == reached


@pytest.mark.slow
def test_128_live_episodes_fit_in_300_megabytes(real_data):
    script = Path(__file__).parents[3] / "benchmarks" / "webshop.py"
    flags = ["--data-dir", real_data / "webshop", "--rounds", "1", "--nouns", "approximate"]
    printed = subprocess.check_output([sys.executable, script, *flags], text=True)
    assert 0 < int(re.search(r"a step.*peak (\d+) MB", printed)[1]) < 300
