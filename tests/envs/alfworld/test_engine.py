import gc
import itertools
import json
import random
import re
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import pytest

from craft.envs.alfworld import build_game, load_game
from craft.envs.alfworld.query import Atom, Query, Relation, join_order, type_predicate
from craft.errors import CraftError


@pytest.fixture(scope="module")
def transcripts(real_data):
    lines = (real_data / "reference/alfworld_transcripts.jsonl").read_text().splitlines()
    return [row | {"path": real_data / "alfworld" / row["game"]} for row in map(json.loads, lines)]


def replay(game, row):
    steps = [asdict(game.reset())]
    steps += [{"action": step["action"], **asdict(game.step(step["action"]))} for step in row["steps"]]
    assert steps == [row["start"], *row["steps"]], row["game"]


def test_recorded_transcripts_match_byte_for_byte(transcripts):
    for row in transcripts:
        game = load_game(row["path"])
        replay(game, row)
        replay(game, row)  # After a reset, with its memo warm.
    verbs = {step["action"].partition(" ")[0] for row in transcripts for step in row["steps"]}
    assert {"put", "move", "heat", "cool", "clean", "use"} <= verbs
    assert any(row["steps"][-1]["won"] for row in transcripts)


def test_each_release_takes_only_its_own_verb(transcripts):
    seen = set()
    for row in (row for row in transcripts if row["kind"] == "solution"):
        game = load_game(row["path"])
        for command in (step["action"] for step in row["steps"]):
            if found := re.fullmatch(r"(move|put) (.+) (?:to|in/on) (.+)", command):
                other = "put {} in/on {}" if found[1] == "move" else "move {} to {}"
                assert game.step(other.format(found[2], found[3])).text == "Nothing happens."
                seen.add(found[1])
            game.step(command)
    assert seen == {"move", "put"}


def test_words_and_rules_come_from_the_file(shed):
    game = build_game(shed())
    start = game.reset()
    assert start.text == "A shed with rack 1, plus table 1.\n\nYour task is to: put two saws on the rack."
    assert start.admissible == ["flip lamp 1", "walk to rack 1", "walk to table 1"]
    table = game.step(" walk to table 1\n")
    assert table.admissible == ["flip lamp 1", "grab saw 1", "grab saw 2", "walk to rack 1"]
    assert table.text == "It holds a lamp 1, a saw 2, plus a saw 1."
    for command, text in [
        ("grab saw 2", "Left: lamp 1, plus saw 1."),
        ("grab saw 1", "Nothing happens."),
        ("flip lamp 1", "Fumble."),
        ("read", "You read by the lamp_bar_a."),
        ("flip lamp 1", "Fumble."),
        ("read", "Nothing happens."),
        ("walk to rack 1", "It holds dust."),
        ("drop saw 2", "Beside dust."),
        ("flip lamp 1", "Click."),
        ("walk to table 1", "It holds a lamp 1, plus a saw 1.Once here: saw 2."),
    ]:
        assert game.step(command).text == text


def test_only_the_last_command_of_a_solution_wins(shed, solution):
    game = build_game(shed())
    assert [game.step(command).won for command in solution] == [False] * 7 + [True]
    assert not game.reset().won


def test_games_that_share_a_grammar_keep_their_own_task(shed):
    games = [build_game(shed(("grammar", "two saws", words))) for words in ("both saws", "caf\\u00e9 saws")]
    assert [game.reset().text.split("put ")[1] for game in games] == [
        "both saws on the rack.",
        "café saws on the rack.",
    ]


def test_playthroughs_are_independent(tmp_path, add_trial):
    path = add_trial(tmp_path)
    first, second = load_game(path), load_game(str(path))
    first.step("walk to table 1").admissible.clear()
    twin = first.fork()
    assert second.step("grab saw 1").text == "Nothing happens."
    assert first.step("grab saw 1").text == "Left: lamp 1, plus saw 2."
    assert twin.step("grab saw 2").text == "Left: lamp 1, plus saw 1."


def test_an_edited_file_is_loaded_again(tmp_path, add_trial, shed):
    load_game(add_trial(tmp_path))
    path = add_trial(tmp_path, game=shed(("grammar", "walk to", "stroll to")))
    assert "stroll to rack 1" in load_game(path).reset().admissible


def test_concurrent_transcripts_equal_serial_ones(shed, walk):
    def play(game, seed):
        rng, states = random.Random(seed), [game.reset()]
        for _ in range(200):
            states.append(game.step(walk(rng, states[-1].admissible, ["grab saw 1"])))
        return states

    serial = [play(build_game(shed()), seed) for seed in range(16)]
    shared, interval = build_game(shed()), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            assert list(pool.map(lambda seed: play(shared.fork(), seed), range(16))) == serial
    finally:
        sys.setswitchinterval(interval)


def growth(work):
    """Bytes that a second round of `work` keeps, over those that the first kept."""
    tracemalloc.start()
    try:
        kept = []
        for round_ in range(2):
            work(round_)
            gc.collect()
            kept.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    return kept[1] / kept[0]


def test_memory_is_flat_over_many_games(tmp_path, add_trial):
    paths = [add_trial(tmp_path, f"train/tidy/trial_{n}") for n in range(160)]
    assert growth(lambda half: [load_game(path).reset() for path in paths[half::2]]) < 1.3


def test_what_a_game_remembers_is_bounded_and_changes_nothing(shed, walk, monkeypatch):
    unbounded, bounded, rng = build_game(shed()), build_game(shed()), random.Random(0)
    commands, states = [], [unbounded.reset()]
    for _ in range(300):
        commands.append(walk(rng, states[-1].admissible, commands))
        states.append(unbounded.step(commands[-1]))
    monkeypatch.setattr("craft.envs.alfworld.game._CACHED_OFFERS", 5)
    assert [bounded.step(command) for command in commands] == states[1:]
    assert len(bounded._world._memo) <= 5 < len(unbounded._world._memo)


@pytest.mark.parametrize("seed", range(5))
def test_queries_match_trying_every_assignment(seed):
    rng, things, variables = random.Random(seed), "abc", ("?x", "?y", "?z")
    arities = {"p": 1, "q": 2, "r": 3, "=": 2}
    for _ in range(60):
        facts = {
            name: Relation(row for row in itertools.product(things, repeat=arity) if rng.random() < 0.5)
            for name, arity in arities.items()
        }
        facts["="] = Relation((thing, thing) for thing in things)
        facts[type_predicate("thing")] = Relation((thing,) for thing in things)
        atoms = [
            Atom(name, tuple(rng.choices([*variables, "a"], k=arities[name])), rng.random() < 0.7)
            for name in rng.choices(list(arities), k=3)
        ] + [Atom(type_predicate("thing"), (variable,)) for variable in variables]
        expected = []
        for row in itertools.product(things, repeat=3):
            value = dict(zip(variables, row, strict=True), a="a")
            if all((tuple(map(value.get, a.terms)) in facts[a.predicate]) == a.holds for a in atoms):
                expected.append(row)
        query = Query(join_order(atoms, frozenset("q")))
        assert sorted(map(query.getter(variables), query(facts))) == expected


@pytest.mark.parametrize(
    ("key", "old", "new", "named"),
    [
        ("pddl_domain", "(exists (?s", "(forall (?s", "action grab: 'forall'"),
        ("pddl_domain", ":precondition (lamp ?t)", ":precondition (imply (lit ?t) (lamp ?t))", "'imply'"),
        ("pddl_domain", "(or (busy ?w)", "(or (exists (?u - tool) (has ?w ?u))", "negated 'exists'"),
        ("pddl_domain", "(has ?w ?t) (busy ?w)", "(decrease (fuel) 1)", "'decrease'"),
        ("pddl_domain", "(:requirements :adl)", "(:derived (busy ?w) (lit ?w))", ":derived"),
        ("pddl_domain", "(?t - tool)", "(?t - (either tool bench))", "either"),
        ("pddl_domain", ":precondition (lamp ?t)", ":precondition (lamp ?q)", "undeclared variable"),
        ("pddl_domain", ":precondition (lamp ?t)", ":precondition (lamp ?t ?t)", "should have 1 arg"),
        ("pddl_domain", ":precondition (lamp ?t)", ":duration 3", ":duration"),
        ("pddl_domain", "(on ?t ?b) (not (has", "(not (on ?t ?b)) (not (has", "not_on"),
        ("pddl_problem", "(lamp Lamp_bar_a)", "(lamp Torch)", "undeclared object torch"),
        ("pddl_problem", "(lamp Lamp_bar_a)", "(torch Lamp_bar_a)", "torch lamp_bar_a"),
        ("pddl_problem", "me - worker", "me - robot", "undeclared type robot"),
        ("pddl_problem", "(:init", "((:init", "leaves a parenthesis open"),
        ("pddl_problem", "(:goal", "(:constraints", ":constraints"),
        ("pddl_problem", "(on ?x Rack_bar_1)", "(under ?x Rack_bar_1)", "goal: 'under'"),
        ("pddl_problem", "(on ?x Rack_bar_1)", "(not " * 5000 + "(lit ?x)" + ")" * 5000, "too deeply"),
        ("grammar", "{u.name |", "{print(u) |", "print(u)"),
        ("grammar", "{b}", "{nobody}", "nobody"),
        ("grammar", "#gone#", "#lost#", "no rule #lost#"),
        ("grammar", "Click.", "#flip#", "recursive"),
        ("grammar", "two saws", "two; saws", "';'"),
        ("grammar", ', {"rhs": "Click."}', "", "without a condition"),
        ("grammar", "action Flip", "action Flop", "action flip"),
        ("grammar", "has(w", "!has(w", "!has"),
        ("grammar", "has(w:worker, u:tool)", "lamp(t:bench)", "two types"),
        ("grammar", "has(w:worker, u:tool)", "lit(t:tool)", "flip changes it under a 'when'"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_not_supported_is_refused_by_name(shed, key, old, new, named):
    with pytest.raises(CraftError, match=rf"^my game: .*{re.escape(named)}"):
        build_game(shed((key, old, new)), "my game")


def test_a_command_with_two_meanings_is_not_guessed(shed):
    game = build_game(shed(("grammar", "walk to {b}", "walk")))
    with pytest.raises(CraftError, match="'walk' spells several actions"):
        game.step("walk")


@pytest.mark.parametrize("key", ["pddl_domain", "grammar", "pddl_problem"])
def test_random_damage_gives_a_message_or_a_game_that_plays(shed, solution, key):
    rng, refused = random.Random(0), 0
    words = re.findall(r"[\w?:]+|\s+|.", shed()[key])
    for _ in range(400):
        damaged, at = list(words), rng.randrange(len(words))
        damaged[at : at + rng.choice([0, 1, 1, 3])] = rng.choices([*words, "()", "(())"], k=rng.randrange(3))
        try:
            game = build_game(shed(**{key: "".join(damaged)}), "my game")
            for command in solution:
                game.step(command)
        except CraftError as error:
            assert str(error).startswith("my game: ")
            refused += 1
    assert refused > 100
