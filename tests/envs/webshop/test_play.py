import json
import pickle
import random
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf
from shopper import oracle_actions

from craft import config
from craft.envs import Action, Environment
from craft.envs.webshop import ToyShop, WebShop, nouns
from craft.envs.webshop.session import split_action
from craft.errors import CraftError
from craft.rollout.skills import Skills

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def all_tasks(env):
    return [*env.tasks("train"), *env.tasks("test")]


@pytest.mark.parametrize("goals", ["synthetic", "human"])
def test_the_oracle_wins_every_toy_task(run, goals):
    env = ToyShop(goals=goals)
    assert len(all_tasks(env)) == {"synthetic": 60, "human": 30}[goals]
    for task in all_tasks(env):
        *browsing, last = run(env, task)
        assert (last.reward, last.score, last.success, last.done) == (10, 1, True, True)
        assert {(page.reward, page.score, page.done) for page in browsing} == {(0, 0, False)}


def test_a_partial_match_has_a_score_but_no_reward(toy, run):
    task = toy.tasks("test")[0]
    search, product, _, buy = oracle_actions(toy.shop, task.data)
    last = run(toy, task, [search, product, buy])[-1]
    assert (last.reward, last.score, last.success, last.done) == (0, 2 / 3, False, True)


def test_the_price_limit_counts(toy):
    goal = toy.tasks("test")[0].data
    prices = (goal["price_upper"], goal["price_upper"] + 0.01)
    assert [toy.shop.score(goal, goal["asin"], goal["goal_options"], price) for price in prices] == [1, 2 / 3]


def test_options_survive_sub_pages_and_are_cleared_at_the_results(toy, run):
    task = toy.tasks("test")[0]
    *choosing, buy = oracle_actions(toy.shop, task.data)
    assert run(toy, task, [*choosing, "click[features]", "click[< prev]", buy])[-1].success
    assert run(toy, task, [*choosing, "click[< prev]", choosing[1], buy])[-1].score == 2 / 3


def test_the_agent_sees_the_page_after_the_instruction(toy, run):
    start, results = run(toy, toy.tasks("test")[0], ["Search[Wireless]"])
    assert (start.text, start.actions) == ("Search", ["search[<your query>]", "click[search]"])
    assert results.text.startswith("Back to Search [SEP] Page 1 (Total results: 2) [SEP] Next > [SEP] T006")
    assert results.actions == ["click[back to search]", "click[next >]", "click[t006]", "click[t009]"]


def test_replies_are_read_in_any_letter_case(toy):
    assert toy.parse("<think>So.</think><Action> Click[Buy Now] </Action>") == Action("click[buy now]")
    assert toy.parse("click[buy now]") == Action("", valid=False)


@pytest.mark.parametrize("query", ["<r>", "<a> wireless", "<c> beauty", "<c>", "<q> comb", "' OR 1=1 --"])
def test_queries_are_only_words(toy, query):
    assert toy.shop.search(query) == toy.shop.search(re.sub(r"\W", " ", query))
    assert len(toy.shop.search(query)) <= 3


@pytest.mark.parametrize(
    ("description", "shown"), [("", []), (" \n", []), (" ", [""]), (" <b>a</b> &amp; ", ["<b>a</b> &amp;"])]
)
def test_odd_product_text_is_shown_as_the_original_shows_it(folder, edit, run, description, shown):
    edit(lambda products: products[0].update(full_description=description))
    env = WebShop(folder, test_goals=1, nouns="approximate")
    page = run(env, env.tasks("test")[0], ["search[comb]", "click[t000]", "click[description]"])[-1]
    assert page.text.split(" [SEP] ") == ["Back to Search", "< Prev", *shown]


@seeded
@given(st.text("[]a \n", max_size=9))
def test_actions_split_as_by_the_originals_pattern(action):
    match = re.match(r"(.+)\[(.+)\]", action)
    assert split_action(action) == (match.groups() if match else ("", ""))


odd_text = st.text(st.characters(exclude_categories=()) | st.sampled_from("[]\0\n\ud800'%_"))
moves = st.integers(0, 20) | st.builds(
    str.format, st.sampled_from(["{}", "search[{}]", "click[{}]"]), odd_text
)


@seeded
@given(st.lists(moves | st.just("search[red tea]"), max_size=25), st.booleans())
def test_no_action_crashes_an_episode(toy, actions, parsed):
    play = toy.play(toy.tasks("train")[0])
    page = next(play)
    for action in actions:
        if isinstance(action, int):
            page = play.send(page.actions[action % len(page.actions)])
        else:
            page = play.send(toy.parse(f"<action>{action}</action>").text if parsed else action)
        assert page.text and 0 <= page.score <= 1
        assert page.done != bool(page.actions)
        if page.done:
            break


def test_huge_actions_are_played(toy, run):
    many_words = " ".join(f"w{number}" for number in range(40_000))
    queries = [many_words, "a." * 100_000, "_" * 200_000, "\u0301" * 200_000, "\u8336" * 200_000]
    actions = ["[" * 500_000, "click[" + "]" * 500_000, *(f"search[{query} tea]" for query in queries)]
    pages = run(toy, toy.tasks("test")[0], actions)
    assert pages[0] == pages[1] == pages[2]
    assert all("(Total results: 3)" in page.text for page in pages[3:])


def test_episodes_do_not_disturb_each_other(toy, run):
    tasks = all_tasks(toy)
    serial = [run(toy, task) for task in tasks]
    plays = [toy.play(task) for task in tasks]
    scripts = [[None, *oracle_actions(toy.shop, task.data)] for task in tasks]
    with ThreadPoolExecutor(4) as pool:
        turns = [list(pool.map(lambda p, a: p.send(a), plays, turn)) for turn in zip(*scripts, strict=True)]
    assert [list(pages) for pages in zip(*turns, strict=True)] == serial


def test_tasks_carry_their_category_and_query_and_travel_light(toy, run):
    task = next(task for task in all_tasks(toy) if "wireless speaker" in task.text)
    assert (task.kind, task.template) == ("electronics", "speaker")
    assert len(pickle.dumps(task)) < 1000
    assert run(toy, pickle.loads(pickle.dumps(task)))[-1].success


def test_another_process_has_the_same_splits_and_prices_and_needs_no_torch(
    folder, edit, tmp_path, monkeypatch
):
    edit(lambda products: [product.update(pricing="$5.00 - $500.00") for product in products])
    random.seed(1)
    env = WebShop(folder, test_goals=8, nouns="approximate")
    here = [[task.id, task.text] for task in all_tasks(env)]
    assert len({env.shop.catalogue.product_at(number).price for number in range(30)}) == 30
    script = (
        "import json, random, sys; from craft.envs.webshop import WebShop; random.seed(2)\n"
        "env = WebShop(sys.argv[1], test_goals=8, nouns='approximate')\n"
        "print(json.dumps([[t.id, t.text] for s in ('train', 'test') for t in env.tasks(s)]))\n"
        "assert not {'torch', 'spacy', 'lightning'} & set(sys.modules)"
    )
    monkeypatch.setenv("CRAFT_CACHE", str(tmp_path / "other cache"))
    monkeypatch.setenv("PYTHONHASHSEED", "7")
    assert json.loads(subprocess.check_output([sys.executable, "-c", script, folder])) == here


def test_a_goal_that_exists_twice_is_not_in_both_splits(folder, edit):
    twice = {"color": [{"value": "Red"}, {"value": "red"}]}
    edit(lambda products: [product.update(customization_options=twice) for product in products])
    env = WebShop(folder, test_goals=10, nouns="approximate")
    train, test = ({task.text for task in env.tasks(split)} for split in ("train", "test"))
    assert not train & test
    assert len(train | test) == 30


def test_the_cap_on_training_goals_leaves_the_test_goals_alone(folder, toy):
    env = WebShop(folder, test_goals=8, max_train_goals=5, nouns="approximate")
    assert len(env.tasks("train")) == 5
    assert set(env.tasks("train")) < set(toy.tasks("train"))
    assert env.tasks("test") == toy.tasks("test")


def test_impossible_splits_are_refused(toy):
    with pytest.raises(CraftError, match=r"30 human goals, and env\.test_goals=500 leaves none"):
        ToyShop(goals="human", test_goals=500).prepare()
    with pytest.raises(CraftError, match=r"no split 'valid'\. It has train and test"):
        toy.tasks("valid")


class Model:
    """An installed spaCy model that does not load."""

    name = "en_core_web_sm"

    def load(self):
        raise ValueError("made for another spaCy")


@pytest.mark.parametrize(("installed", "automatic"), [([], "approximate"), ([Model()], "spacy")])
def test_the_source_of_nouns_is_a_fact_and_never_falls_back(monkeypatch, installed, automatic):
    monkeypatch.setattr(nouns, "entry_points", lambda group: installed)
    assert ToyShop(nouns="auto").facts() == {"nouns": automatic}
    assert ToyShop(nouns="approximate").facts() == {"nouns": "approximate"}
    with pytest.raises(CraftError, match=r"(not installed|another spaCy).*env\.nouns=approximate"):
        ToyShop(nouns="spacy").prepare()


@pytest.mark.parametrize("name", ["webshop", "webshop_toy"])
def test_the_configs_build_and_every_category_has_its_skill(name, folder):
    settings = OmegaConf.load(config.CONFIG_DIR / "env" / f"{name}.yaml")
    local = {"data_dir": str(folder), "test_goals": 8, "nouns": "approximate"} if name == "webshop" else {}
    env = config.build("env", {**settings.env, **local}, Environment)
    skills = Skills(settings.skills.path, "matched", seed=0)
    assert all(skills.for_task(task).matched for task in all_tasks(env))
    assert len({skills.for_task(task).text for task in all_tasks(env)}) == 5
