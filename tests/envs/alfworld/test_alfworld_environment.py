import json
import pickle
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import craft
from craft.envs import Action
from craft.envs.alfworld import AlfWorld, catalogue
from craft.errors import CraftError
from craft.rollout.skills import Skills


def test_tasks_follow_the_official_filters_in_sorted_order(mixed_folder):
    tasks = AlfWorld(mixed_folder).tasks("train")
    assert [task.id for task in tasks] == ["train/a/trial_2", "train/b/trial_1"]
    assert (tasks[1].text, tasks[1].kind) == ("put two saws on the rack.", "pick_two_obj_and_place")
    assert tasks[1].template == "pick_two_obj_and_place/Saw/Rack"
    assert AlfWorld(mixed_folder / "json_2.1.1").tasks("train") == pickle.loads(pickle.dumps(tasks))


def test_the_name_of_the_data_folder_filters_nothing(tmp_path, add_trial):
    add_trial(tmp_path / "removable")
    assert len(AlfWorld(tmp_path / "removable").tasks("train")) == 1


def test_real_splits(real_data):
    env = AlfWorld(real_data / "alfworld/current")
    env.prepare()
    for split, size in {"train": 36, "valid_seen": 18, "valid_unseen": 18}.items():
        tasks = env.tasks(split)
        assert len({task.id for task in tasks}) == size
        assert {task.kind for task in tasks} == set(catalogue.TASK_TYPES)
        for task in tasks:
            start = next(env.play(task))
            assert start.text.endswith(f"\nYour task is to: {task.text}")
            assert "look" in start.actions and "help" not in start.actions
            kind, thing, _, target, _ = task.id.split("/")[1].split("-")
            assert task.template == f"{kind}/{thing}/{target}"


def test_a_win_pays_ten_once_and_ends_the_episode(tmp_path, add_trial, solution):
    add_trial(tmp_path)
    env = AlfWorld(tmp_path)
    play = env.play(env.tasks("train")[0])
    seen = [next(play), *(play.send(command) for command in ["dance", *solution])]
    assert [(o.reward, o.done, o.success) for o in seen] == [(0, False, False)] * 9 + [(10, True, True)]
    with pytest.raises(StopIteration):
        play.send("flip lamp 1")


@pytest.mark.parametrize(
    ("response", "action"),
    [
        ("<think>x</think><action> go to desk 1\n</action>", Action("go to desk 1")),
        ("<ACTION>Go To Desk 1</Action><action>look</action>", Action("go to desk 1")),
        ("<think>\u597d</think><action>look</action>", Action("look", valid=False)),
        ("x" * 40 + "<action>Look", Action("x" * 18 + "<action>look", valid=False)),
        ("", Action("", valid=False)),
    ],
)
def test_replies_are_read_as_sdar_reads_them(response, action):
    assert AlfWorld().parse(response) == action


ODD_TEXT = st.lists(
    st.text(st.characters(), max_size=20)
    | st.sampled_from(
        [
            *("<action>", "</action>", "{b}", "#intro#", "{0.__class__}", "\0", "\ud800", "\ue000", "\n"),
            *("grab saw 1", "walk to table 1", "go to ", "look", "(", "x" * 1_000_000, "<action>" * 10_000),
        ]
    ),
    max_size=4,
).map("".join)


@pytest.fixture(scope="module", params=["generated", "real"])
def any_env(request, tmp_path_factory, add_trial):
    if request.param == "real":
        return AlfWorld(request.getfixturevalue("real_data") / "alfworld/current")
    root = tmp_path_factory.mktemp("games")
    add_trial(root)
    return AlfWorld(root)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(number=st.integers(0, 99), moves=st.lists(st.tuples(st.integers(0, 99), ODD_TEXT), max_size=6))
@pytest.mark.slow
def test_no_action_text_crashes_a_game_or_changes_it(any_env, number, moves):
    tasks = any_env.tasks("train")
    play = any_env.play(tasks[number % len(tasks)])
    seen = next(play)
    for choice, odd in moves:
        seen = play.send(seen.actions[choice % len(seen.actions)])
        for text in (odd, any_env.parse(odd).text, any_env.parse(f"<action>{odd}</action>").text):
            if seen.done:
                return
            before, seen = seen, play.send(text)
            if text.strip() not in (*before.actions, "help"):
                assert (seen.text, seen.actions, seen.reward) == ("Nothing happens.", before.actions, 0)


@pytest.mark.parametrize("name", ["game.tw-pddl", "traj_data.json"])
@pytest.mark.parametrize("content", [b"", b'{"pddl_domain": "(def', b"[]", b"{}", b"\x80\x81", b"[" * 99_999])
def test_a_corrupt_file_is_named_by_prepare(tmp_path, add_trial, name, content):
    add_trial(tmp_path)
    path = add_trial(tmp_path, "valid_seen/tidy/trial_1").with_name(name)
    AlfWorld(tmp_path).prepare()  # An earlier, clean check must not hide it.
    path.write_bytes(content)
    with pytest.raises(CraftError, match=re.escape(str(path))):
        AlfWorld(tmp_path).prepare()


def test_an_oversized_game_is_refused(tmp_path, add_trial, shed):
    add_trial(tmp_path, game=shed(padding=" " * 16_000_000))
    with pytest.raises(CraftError, match="limit of 16,000,000"):
        AlfWorld(tmp_path).prepare()


def test_only_our_engine_refuses_what_only_it_lacks(tmp_path, add_trial, shed):
    path = add_trial(tmp_path, game=shed(("pddl_domain", "(exists", "(forall")))
    assert len(AlfWorld(tmp_path, engine="textworld").tasks("train")) == 1
    with pytest.raises(CraftError, match=rf"{re.escape(str(path))}: .*'forall'"):
        AlfWorld(tmp_path).prepare()
    add_trial(tmp_path, game=shed(("pddl_problem", "(:init", "((:init")))
    with pytest.raises(CraftError, match="parenthesis"):
        AlfWorld(tmp_path, engine="textworld").tasks("train")


def test_a_missing_extra_is_named(tmp_path, add_trial, monkeypatch):
    add_trial(tmp_path)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(CraftError, match="'textworld' extra"):
        AlfWorld(tmp_path, engine="textworld").prepare()


def test_missing_games_are_named(tmp_path, add_trial):
    with pytest.raises(CraftError, match=r"holds no ALFWorld games: expected .*json_2\.1\.1/train"):
        AlfWorld(tmp_path).prepare()
    add_trial(tmp_path).unlink()
    for split, message in {
        "train": "train holds no playable game",
        "valid_seen": "no folder .*valid_seen",
        "test": "no split 'test'. It has train, valid_seen, valid_unseen",
    }.items():
        with pytest.raises(CraftError, match=message):
            AlfWorld(tmp_path).tasks(split)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_play_the_same(tmp_path, add_trial, shed, encoding):
    add_trial(tmp_path, "train/clean/trial_1")
    game = {key: value if value is True else value.replace("\n", "\r\n") for key, value in shed().items()}
    for path in add_trial(tmp_path, "train/saved/trial_1", game=game).parent.iterdir():
        path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    env = AlfWorld(tmp_path)
    clean, saved = env.tasks("train")
    assert clean.text == saved.text and next(env.play(clean)) == next(env.play(saved))


def test_only_new_and_changed_trials_are_read_again(tmp_path, add_trial, shed, monkeypatch):
    monkeypatch.setenv("CRAFT_CACHE", str(tmp_path / "cache"))
    paths = [add_trial(tmp_path, f"train/tidy/{name}") for name in ("kept", "edited", "removed")]
    AlfWorld(tmp_path).prepare()
    add_trial(tmp_path, "train/tidy/edited", game=shed(("grammar", "two saws", "both saws")))
    add_trial(tmp_path, "train/tidy/new")
    paths[2].unlink()
    read, describe = [], catalogue._describe
    monkeypatch.setattr(
        catalogue, "_describe", lambda trial, e: read.append(trial.name) or describe(trial, e)
    )
    tasks = AlfWorld(tmp_path).tasks("train")
    assert read == ["edited", "new"]
    assert [task.text.split()[1] for task in tasks] == ["both", "two", "two"]

    [index] = (tmp_path / "cache").rglob("*.json")
    for spoilt in (json.dumps(json.loads(index.read_text()) | {"version": 0}), '{"vers'):
        index.write_text(spoilt)
        read.clear()
        assert AlfWorld(tmp_path).tasks("train") == tasks and len(read) == 3


def test_each_task_type_has_a_skill_of_its_own(tmp_path, add_trial):
    for kind in catalogue.TASK_TYPES:
        add_trial(tmp_path, f"train/{kind}/trial_1", kind=kind)
    skills = Skills(Path(craft.__file__).parent / "skills/alfworld", "matched", seed=0)
    found = {task.kind: skills.for_task(task) for task in AlfWorld(tmp_path).tasks("train")}
    assert all(skill.matched for skill in found.values())
    assert len({skill.text for skill in found.values()}) == 6
    for verb in ("clean", "heat", "cool"):
        assert f"`{verb} X with" in found[f"pick_{verb}_then_place_in_recep"].text
