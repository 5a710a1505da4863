"""The episode loop with the transformers sampler."""

import random
import threading
import time

import numpy as np
import pytest
import torch
from support import Parity, Spy, plain_logp, run, spy
from transformers import AutoModelForCausalLM

from craft.envs import Observation
from craft.errors import RunStopped
from craft.rollout.loop import EpisodeLoop, Job
from craft.samplers import Request
from craft.samplers.kv_batch import KVBatch

ONE_STEP = ["steps=1", "evaluation.before_training=false", "evaluation.max_tasks=1"]


def sampled():
    return [[turn.token_ids.tolist() for turn in episode.turns] for episode in Spy.batches[0].episodes]


def test_episodes_depend_on_neither_latency_nor_batch_size(quick, tmp_path, monkeypatch):
    run(tmp_path / "serial", *quick, *ONE_STEP, "sampler.max_batch=1", spy())
    serial, play, rng = sampled(), Parity.play, random.Random(0)

    def slow(self, task):
        game, action = play(self, task), None
        while True:
            time.sleep(rng.random() * 0.02)
            action = yield game.send(action)

    monkeypatch.setattr(Parity, "play", slow)
    monkeypatch.setattr(Parity, "threads", 8)
    run(tmp_path / "threads", *quick, *ONE_STEP, spy())
    assert sampled() == serial
    first = [turn.sampler_logp.tobytes() for turn in Spy.batches[0].turns]
    run(tmp_path / "again", *quick, *ONE_STEP, spy())
    assert [turn.sampler_logp.tobytes() for turn in Spy.batches[0].turns] == first


def test_generation_with_grouped_heads_equals_one_plain_pass(quick, tiny_model, tmp_path):
    folder = tiny_model(num_attention_heads=6, num_key_value_heads=2, hidden_size=96, head_dim=16)
    run(tmp_path, *quick, *ONE_STEP, f"model.path={folder}", spy())
    model = AutoModelForCausalLM.from_pretrained(folder)
    for turn in (turn for episode in Spy.batches[0].episodes for turn in episode.turns):
        expected = plain_logp(model, turn.prompt_ids, turn.token_ids)[0]
        assert turn.sampler_logp == pytest.approx(expected.tolist(), abs=1e-4)


def test_a_slow_environment_holds_up_no_other_episode(quick, tmp_path, monkeypatch):
    """The first episode cannot begin until another has had all its turns: lockstep would never end."""
    first, finished = threading.Lock(), threading.Event()

    def play(self, task):
        if first.acquire(blocking=False):
            assert finished.wait(30)
        yield Observation("one")
        yield Observation("two")
        finished.set()
        yield Observation("end", done=True)

    monkeypatch.setattr(Parity, "play", play)
    monkeypatch.setattr(Parity, "threads", 4)
    monkeypatch.setattr(Parity, "round_patience", 0)
    run(tmp_path, *quick, *ONE_STEP, spy())
    assert Spy.batches[0].metrics["env/errors"] == 0


def test_an_environment_that_hangs_is_named(quick, tmp_path, monkeypatch):
    release = threading.Event()

    def play(self, task):
        release.wait()
        yield Observation("late")

    monkeypatch.setattr(Parity, "play", play)
    monkeypatch.setattr(Parity, "threads", 2)
    with pytest.raises(RunStopped, match=r"Parity has not answered on task train-. for 0\.1 s"):
        run(tmp_path, *quick, *ONE_STEP, "rollout.env_timeout=0.1")
    release.set()


def test_generation_ends_at_the_stop_text_and_finished_rows_cost_nothing(quick, tmp_path, monkeypatch):
    advance, fed = KVBatch.advance, []

    def counted(self, tokens):
        fed.extend([] if Spy.batches else tokens)
        advance(self, tokens)

    monkeypatch.setattr(KVBatch, "advance", counted)
    module = run(tmp_path, *quick, *ONE_STEP, "rollout.max_response_tokens=40", spy())
    replies = [reply for episode in sampled() for reply in episode]
    assert len(fed) == sum(len(reply) - 1 for reply in replies)
    assert len({len(reply) for reply in replies}) > 3
    for reply in replies:
        assert not any(stop in module.experiment.source.decode(reply[:-1]) for stop in Parity.stop)


def test_draws_follow_the_models_distribution(quick, tiny_model, tmp_path):
    sampler = run(
        tmp_path, *quick, *ONE_STEP, "update.lr=0", "rollout.max_response_tokens=1"
    ).experiment.sampler
    prompt, count, replies = np.arange(5, dtype=np.int32), 4000, []
    sampler.submit([Request(n, prompt, 0.4 if n else 0, seed=n) for n in range(count + 1)])
    while len(replies) <= count:
        replies += sampler.poll()
    model = AutoModelForCausalLM.from_pretrained(tiny_model())
    expected = (model(torch.arange(5)[None]).logits[0, -1] / 0.4).softmax(-1).detach().numpy()
    shares = np.bincount([reply.token_ids[0] for reply in replies[1:]], minlength=320) / count
    assert np.all(np.abs(shares - expected) < 4 * np.sqrt(expected / count) + 2 / count)
    assert replies[0].token_ids[0] == expected.argmax()
    assert replies[0].logp[0] == pytest.approx(
        plain_logp(model, prompt, replies[0].token_ids)[0].item(), abs=1e-5
    )


def test_a_script_is_replayed_to_any_token_and_continued_from_there(quick, tmp_path):
    experiment = run(tmp_path, *quick, *ONE_STEP, "update.lr=0", "rollout.max_response_tokens=12").experiment
    parts = experiment.env, experiment.sampler, experiment.prompter, experiment.source.decode
    loop = EpisodeLoop(*parts, experiment.settings.rollout, temperature=0)
    episodes = loop.run([Job(task, 0) for task in experiment.train_tasks]).episodes
    episode = max(episodes, key=lambda episode: len(episode.turns))
    replies = [turn.token_ids for turn in episode.turns]
    cuts = [(turn, token) for turn, reply in enumerate(replies) for token in range(len(reply) + 1)]
    jobs = [Job(episode.task, 1, script=[*replies[:turn], replies[turn][:token]]) for turn, token in cuts]
    assert len(replies) > 1
    for (turn, token), again in zip(cuts, loop.run(jobs).episodes, strict=True):
        assert [t.token_ids.tolist() for t in again.turns] == [reply.tolist() for reply in replies]
        assert np.isnan(again.turns[turn].sampler_logp).sum() == token
