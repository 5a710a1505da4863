"""What a run does when its environment, its gradients or its disk fail."""

import resource
import signal

import pytest
import torch
from support import Parity, checkpoint, metrics, parity, records, run, same_weights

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


def test_an_episode_that_raises_is_played_again(quick, tmp_path, monkeypatch):
    break_episodes(monkeypatch, lambda number: number in (1, 5))
    run(tmp_path, *quick, "steps=1")
    row = metrics(tmp_path)[1]
    assert (row["env/errors"], row["env/lost_episodes"], len(records(tmp_path, 1))) == (2, 0, 12)


def test_without_retries_it_is_left_out_and_earns_no_zero(quick, tmp_path, monkeypatch):
    break_episodes(monkeypatch, lambda number: number == 1)
    run(tmp_path, *quick, "steps=1", "rollout.retries=0")
    row, episodes = metrics(tmp_path)[1], records(tmp_path, 1)
    assert (row["env/lost_episodes"], len(episodes)) == (1, 11)
    assert row["train/reward"] == pytest.approx(sum(episode["reward"] for episode in episodes) / 11)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (ValueError("boom"), "rollout.max_failure_rate.*task train-.: ValueError: boom"),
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
    assert list(last.parent.iterdir()) == [last]
