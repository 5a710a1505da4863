"""What a run does when its environment, its gradients or its disk fail."""

import os
import resource
import signal
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from support import (
    IMPORT_PATH,
    Parity,
    Spy,
    checkpoint,
    finish,
    metrics,
    parity,
    records,
    run,
    same_weights,
    spy,
    start,
)

from craft.envs import Observation
from craft.errors import CraftError, EnvironmentUnavailable, RunStopped
from craft.methods import Grpo, Term
from craft.samplers.transformers import TransformersSampler

ONE_EVALUATION = ["evaluation.before_training=false", "evaluation.every=0", "evaluation.max_tasks=1"]


@pytest.fixture(scope="module")
def quick(tiny_model):
    return [*parity(tiny_model()), *ONE_EVALUATION]


@pytest.fixture(scope="module")
def straight(quick, tmp_path_factory):
    run(folder := tmp_path_factory.mktemp("straight"), *quick)
    return folder


def break_episodes(monkeypatch, fails, error=ValueError("boom")):  # noqa: B008
    """`fails` is given each training episode's number, from 0."""
    play, numbers = Parity.play, iter(range(10_000))

    def broken(self, task):
        if task.id.startswith("train") and fails(next(numbers)):
            yield Observation("begin")
            raise error
        yield from play(self, task)

    monkeypatch.setattr(Parity, "play", broken)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("craft.envs.outages.FIRST_PAUSE", 0)


def test_an_outage_that_passes_changes_nothing(quick, straight, tmp_path, monkeypatch):
    break_episodes(monkeypatch, lambda number: number in (1, 5), ConnectionResetError())
    run(tmp_path, *quick)
    assert (metrics(tmp_path)[1]["env/errors"], metrics(tmp_path)[1]["env/failed_episodes"]) == (2, 0)
    assert same_weights(tmp_path, straight)


def test_an_episode_that_raises_is_trained_on_as_a_failure(quick, straight, tmp_path, monkeypatch):
    break_episodes(monkeypatch, lambda number: number == 1)
    run(tmp_path, *quick, "steps=1")
    row, episodes, unbroken = metrics(tmp_path)[1], records(tmp_path, 1), records(straight, 1)
    assert (row["env/failed_episodes"], len(episodes), episodes[1]["reward"]) == (1, 12, 0)
    (turn,) = episodes[1]["turns"]
    assert turn["token_ids"] == unbroken[1]["turns"][0]["token_ids"] and turn["advantage"] < 0
    solved = sum(episode["success"] for episode in unbroken) - unbroken[1]["success"]
    assert row["train/success"] == pytest.approx(solved / 12)


def test_an_evaluation_counts_failures_and_draws_no_second_reply(quick, tmp_path, monkeypatch):
    heard = []

    def play(self, task):
        yield Observation("begin")
        heard.append(task.id)
        yield Observation("end", reward=1 / (task.id not in ("test-1", "test-3")), done=True, success=True)

    monkeypatch.setattr(Parity, "play", play)
    run(tmp_path, *quick, "steps=1", "evaluation.max_tasks=5")
    row = metrics(tmp_path)[1]
    assert [
        row[f"val/{name}"] for name in ("success", "reward", "tasks", "failed_episodes")
    ] == pytest.approx([0.6, 0.6, 5, 2])
    assert sorted(heard[-5:]) == [f"test-{n}" for n in range(5)] and len(heard) == 12 + 5


def test_where_some_replies_fail_whole_batches_may_but_not_for_long(quick, tmp_path, monkeypatch):
    break_episodes(monkeypatch, lambda number: number > 5)
    with pytest.raises(RunStopped, match="All 12 episodes failed"):
        run(tmp_path, *quick, "steps=9")
    assert [row["env/failed_episodes"] for row in metrics(tmp_path).values()] == [6, 12, 12, 12]


@pytest.mark.parametrize("method", ["grpo", "gigpo", "craft", "guided"])
def test_an_episode_that_never_begins_is_counted(method, quick, tmp_path, monkeypatch):
    play, numbers = Parity.play, iter(range(10_000))
    monkeypatch.setattr(Parity, "play", lambda self, task: play(self, task) if next(numbers) else 1 / 0)
    run(tmp_path, *quick, "steps=1", "rollout.retries=0", f"method={method}")
    assert (metrics(tmp_path)[1]["env/failed_episodes"], metrics(tmp_path)[1]["rollout/episodes"]) == (1, 12)


def test_a_judge_gets_whole_groups_where_they_are_played_in_rounds(quick, tmp_path, monkeypatch):
    calls = []

    def judge(self, episodes, progress):
        calls.append([episode.task.id for episode in episodes])
        for place, episode in enumerate(episodes):
            episode.reward += 10 * (place % 4)
        return episodes

    monkeypatch.setattr(Parity, "judge", judge)
    run(tmp_path, *quick, "steps=1", "method=guided")
    episodes = records(tmp_path, 1)
    assert calls[:-1] == [[episode["task_id"] for episode in episodes]] * 2
    assert [episode["reward"] // 10 for episode in episodes] == [0, 1, 2, 3] * 3


@pytest.mark.parametrize(
    ("part", "threads", "ahead"),
    [("judge", 0, 0), ("judge", 0, 1), ("parse", 0, 0), ("play", 0, 0), ("play", 2, 0)],
)
def test_a_stop_saves_while_the_environment_hangs(part, threads, ahead, quick, tmp_path, monkeypatch, capfd):
    own, released, signalled = getattr(Parity, part), threading.Event(), threading.Lock()

    def hanging(*given):
        if len(Spy.batches) == 1:
            if signalled.acquire(blocking=False):
                os.kill(os.getpid(), signal.SIGTERM)
            with suppress(Exception):
                released.wait(60)
        return own(*given)

    monkeypatch.setattr("craft.rollout.stopping.GRACE", 0.05)
    monkeypatch.setattr(Parity, part, hanging)
    monkeypatch.setattr(Parity, "threads", threads)
    started = time.monotonic()
    with pytest.raises(RunStopped, match="SIGTERM"):
        run(tmp_path, *quick, f"rollout.ahead={ahead}", spy())
    released.set()
    assert time.monotonic() - started < 50 and "Got SIGTERM" in capfd.readouterr().err
    # Playing ahead, the signal may come before the first step's update.
    assert checkpoint(tmp_path)["global_step"] in ((0, 1) if ahead else (1,))


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (ValueError("boom"), "All 12 episodes failed.*task train-.: ValueError: boom"),
        (SystemExit(0), "All 12 episodes failed.*SystemExit"),
        (EnvironmentUnavailable("the retriever is down"), "the retriever is down"),
    ],
)
def test_an_outage_stops_the_run_with_its_last_step_saved(
    error, message, quick, straight, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch, pytest.raises(RunStopped, match=message):
        break_episodes(patch, lambda number: number >= 36, error)
        run(tmp_path / "run", *quick)
    assert checkpoint(tmp_path / "run")["global_step"] == 3
    run(tmp_path / "run", *quick, "ckpt_path=last")
    assert same_weights(tmp_path / "run", straight)


class Brittle(Parity):
    """Some replies break it. In the third step, the second rank's judge leaves a mark and hangs."""

    def __init__(self, mark: str | None = None):
        self.mark = mark

    def play(self, task):
        code = sum((yield Observation("begin")).encode(errors="replace")) % 5
        yield Observation("end", reward=1 - 4 / code, done=True, success=code == 4)

    def judge(self, episodes, progress):
        if self.mark and progress.steps_done == 2 and os.environ.get("LOCAL_RANK") == "1":
            Path(self.mark).touch()
            time.sleep(3600)
        return episodes


@pytest.mark.slow
@pytest.mark.parametrize("ahead", [0, 1])
def test_two_ranks_count_failures_as_one_does_and_stop_while_one_hangs(ahead, quick, tmp_path):
    settings = [*quick, f"env._target_={__name__}.Brittle", "method=guided", f"rollout.ahead={ahead}"]
    path = {"PYTHONPATH": f"{IMPORT_PATH}{os.pathsep}{Path(__file__).parent}"}
    two = ["trainer.devices=2", f"+env.mark={tmp_path}/mark", f"run_dir={tmp_path}/two"]
    process = start(*settings, *two, env=path)
    while not (tmp_path / "mark").exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.1)
    time.sleep(3)  # The first rank is then waiting for the second.
    process.terminate()
    output = finish(process, succeeds=False, timeout=60)
    assert "Got SIGTERM" in output and "is saved" in output and "Traceback" not in output
    assert checkpoint(tmp_path / "two")["global_step"] in ((1, 2) if ahead else (2,))

    run(tmp_path / "one", *settings, "steps=1")
    rewards = [[episode["reward"] for episode in records(tmp_path / name, 1)] for name in ("one", "two")]
    failed = [metrics(tmp_path / name)[1]["env/failed_episodes"] for name in ("one", "two")]
    assert rewards[0] == rewards[1] and len(rewards[0]) == 12 and failed[0] == failed[1] > 0


def poison(monkeypatch, steps):
    terms = Grpo.terms

    def poisoned(self, tokens, coefficients):
        extra = {"bad": Term(1.0, tokens.logp * torch.nan)} if coefficients.step in steps else {}
        return terms(self, tokens, coefficients) | extra

    monkeypatch.setattr(Grpo, "terms", poisoned)


def test_a_non_finite_gradient_skips_its_update(quick, tmp_path, monkeypatch):
    poison(monkeypatch, {2})
    settings = [*quick, "update.mini_batch_turns=999"]
    run(tmp_path / "one", *settings, "steps=1")
    run(tmp_path / "two", *settings, "steps=2")
    assert same_weights(tmp_path / "one", tmp_path / "two")
    run(tmp_path / "two", *settings, "steps=3", "ckpt_path=last")
    assert [metrics(tmp_path / "two")[step]["update/skipped"] for step in (1, 2, 3)] == [0, 1, 0]


def test_several_in_a_row_stop_the_run(quick, tmp_path, monkeypatch):
    poison(monkeypatch, {2, 3, 4})
    with pytest.raises(CraftError, match="not finite in 3 updates in a row"):
        run(tmp_path, *quick, "callbacks.checkpoints.every=1")
    assert all(weight.isfinite().all() for weight in checkpoint(tmp_path)["state_dict"].values())


def test_a_sampler_that_disagrees_with_the_trainer_stops_the_run(quick, tmp_path, monkeypatch):
    poll = TransformersSampler.poll

    def shifted(self):
        return [type(done)(done.id, done.token_ids, done.logp - 1) for done in poll(self)]

    monkeypatch.setattr(TransformersSampler, "poll", shifted)
    with pytest.raises(RunStopped, match=r"1\.00 from the trainer's"):
        run(tmp_path, *quick)
    assert checkpoint(tmp_path)["global_step"] == 0


def test_a_write_that_fails_halfway_leaves_the_last_checkpoint(quick, tmp_path):
    """A limit on file size stands in for a full disk."""
    run(tmp_path, *quick, "steps=1")
    last = tmp_path / "checkpoints/last.ckpt"
    before, limits = last.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(CraftError, match=r"Cannot write .*last\.ckpt.*File too large"):
            run(tmp_path, *quick, "steps=2", "ckpt_path=last")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert last.read_bytes() == before
    assert {path.name for path in last.parent.iterdir()} == {"best.ckpt", "last.ckpt"}
