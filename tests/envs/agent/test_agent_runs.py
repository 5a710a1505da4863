"""Runs and commands with env=agent."""

import gc
import io
import json
import threading
import time

import psutil
import pytest
from lightning import Callback
from support import Spy, metrics, records, run, same_weights, spy

import craft as library
from craft.envs.agent.session import Exchange, Session

DELEGATING, TWICE = "env.agent=envs.agent.common.delegating", "env.agent=envs.agent.common.twice"


@pytest.fixture(scope="module")
def trained(training, tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    run(folder, *training, DELEGATING)
    return folder


def test_an_episode_of_several_sequences_is_trained_with_its_teacher(trained):
    row, episodes = metrics(trained)[2], records(trained, 2)
    assert row["sampler/logp_gap_max"] < 1e-4 and row["update/grad_norm"] > 0
    assert row["train/extended_calls"] == pytest.approx(1 / 3)
    for episode in episodes:
        assert [turn["opening"] for turn in episode["turns"]] == [0, 1, 2, 0]
        assert all(turn["teacher_logp"] != turn["old_logp"] for turn in episode["turns"])
        heard = dict(zip(("Left?", "Right?"), json.loads(episode["feedback"])[1:3], strict=True))
        assert all(heard[turn["prompt"]]["content"] == turn["response"] for turn in episode["turns"][1:3])


def test_a_checkpoint_alone_does_not_import_the_agent(trained, refusal):
    named = f"ckpt_path={trained}/checkpoints/last.ckpt"
    assert DELEGATING in refusal("eval", named, "env.train=envs.agent.common.rows")


def test_check_runs_the_agent_to_its_first_call(training, craft):
    # The tool, and ChatML round "Sum 0.": 5 + 1 + 5 + 6 + 1 + 1 + 1 + 10 tokens.
    assert "median 30 tokens, longest 30" in craft("check", *training, DELEGATING)


def test_a_person_plays_the_models_part(training, craft, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("Five.\nYes.\n"))
    shown = craft("play", *training, TWICE)
    assert "Sure?" in shown and "after 2 turns" in shown


@pytest.mark.slow
def test_calls_at_the_same_time_resume_exactly(training, tmp_path, monkeypatch):
    monkeypatch.setattr("craft.rollout.steps._SETTLING_SECONDS", 0.5)  # A busy machine can part two calls.
    settings = [*training, DELEGATING, "update.old_logp=sampler", "callbacks.checkpoints.keep_every=1"]
    run(tmp_path / "whole", *settings)
    (first,) = (tmp_path / "whole/checkpoints").glob("*1.ckpt")
    run(tmp_path / "resumed", *settings, f"ckpt_path={first}")
    assert same_weights(tmp_path / "whole", tmp_path / "resumed")


@pytest.mark.slow
@pytest.mark.parametrize(("method", "author"), [("guided", "hinted"), ("sft", "script")])
def test_other_authors_play_through_the_agent(training, tmp_path, method, author):
    run(tmp_path, *training, TWICE, f"method={method}", "steps=1", "rollout.max_response_tokens=12", spy())
    turns = [turn for episode in Spy.batches[0].written_by(author) for turn in episode.turns]
    assert turns and not any("It is" in turn.prompt for turn in turns)


@pytest.mark.slow
def test_hints_and_the_audit_replay_an_agent(training, craft, tmp_path):
    craft("hints", *training, TWICE, "tasks=4", f"out={tmp_path}/hints.json")
    assert "earlier_turn" in (tmp_path / "hints.json").read_text()
    run(tmp_path / "run", *training, TWICE, "steps=1")
    named = [f"ckpt_path={tmp_path}/run/checkpoints/last.ckpt", TWICE, "env.train=envs.agent.common.rows"]
    craft("audit", *named, "tokens=2", "rerolls=2", f"out={tmp_path}/audit.json")
    assert len(json.loads((tmp_path / "audit.json").read_text())["tokens"]) == 2


def alive():
    gc.collect()
    ours = [item for item in gc.get_objects() if type(item) in (Session, Exchange)]
    sockets = [(each.laddr, each.raddr) for each in psutil.Process().net_connections()]
    return {*ours, *sockets, *threading.enumerate()}


@pytest.mark.slow
def test_sockets_threads_and_objects_do_not_pile_up(training, tmp_path):
    found = {}

    class Look(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 1:
                found["at first"] = alive()
            elif trainer.global_step == 4:
                # A rollout tells its threads to end but does not wait for them, since one may hang.
                deadline = time.monotonic() + 30
                while alive() - found["at first"] and time.monotonic() < deadline:
                    time.sleep(0.1)
                found["new"] = alive() - found["at first"]

    library.train(*training, TWICE, "steps=4", f"run_dir={tmp_path}", callbacks=[Look()])
    assert found["new"] == set()
