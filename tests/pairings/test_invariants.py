"""What holds for every kind of environment with every kind of method. `kinds.py` lists them."""

import os
from collections import Counter
from functools import cache
from itertools import product
from statistics import fmean

import pytest
import torch
from pairings.kinds import ENVIRONMENTS, METHODS
from pairings.mishaps import RETRIES, TEST
from pairings.pairing import GROUP, SAMPLES, STEPS, TASKS, Pairing
from pairings.recount import ids_of, logp_of, outcome, without
from pairings.speaker import make_speaker
from support import checkpoint, metrics, untimed

SEED = os.getenv("CRAFT_TEST_SEED", "0")
"""Another seed draws other faults."""


def pairings():
    """The quick ones are a diagonal of the table, which has every environment and every method."""
    for (row, env), (column, method) in product(enumerate(ENVIRONMENTS), enumerate(METHODS)):
        quick = row % len(METHODS) == column or column % len(ENVIRONMENTS) == row
        marks = [pytest.mark.slow] * (not quick) + [pytest.mark.extras] * bool(ENVIRONMENTS[env].needs)
        if quick or not ENVIRONMENTS[env].variant:
            yield pytest.param((env, method, quick), id=f"{env}-{method}", marks=marks)


@pytest.fixture(scope="module")
def speakers(tmp_path_factory):
    @cache
    def speaker(*replies):
        folder = tmp_path_factory.mktemp("speaker")
        return folder, *make_speaker(folder, replies)

    return speaker


@pytest.fixture(scope="module", params=list(pairings()))
def pairing(request, speakers, tmp_path_factory):
    env, method, quick = request.param
    kind = ENVIRONMENTS[env]
    if kind.needs:
        pytest.importorskip(kind.needs)
    folder = tmp_path_factory.mktemp(f"{env}-{method}")
    speaker = speakers(*sorted(kind.replies))
    return Pairing(kind, METHODS[method], f"{SEED} {env} {method}", folder, speaker, with_report=quick)


def batches_of(pairing):
    """Each step's and each evaluation's groups, with their part of the run and its row of metrics."""
    rows, played = metrics(pairing.straight.folder), pairing.straight.witness.episodes
    assert set(played) == {("val", 0), ("val", STEPS), *(("train", step + 1) for step in range(STEPS))}
    for (part, step), episodes in played.items():
        size = SAMPLES if part == "val" else 1 if pairing.method.imitates else GROUP
        yield part, rows[step], [episodes[start : start + size] for start in range(0, len(episodes), size)]


def earned(pairing, episode):
    replies = [pairing.tokenizer.decode(turn.token_ids, skip_special_tokens=True) for turn in episode.turns]
    return outcome(pairing.rigging, pairing.flaws, episode.task, replies)


def test_every_episode_asked_for_is_scored_or_failed(pairing):
    failures_after_a_reply = 0
    for part, row, groups in batches_of(pairing):
        episodes = [episode for group in groups for episode in group]
        asked = [len(TEST)] if part == "val" else [TASKS, 2 * TASKS][: 1 + pairing.method.resamples]
        assert len(groups) in asked
        assert {(len(group), len({e.task.id for e in group})) for group in groups} == {(len(groups[0]), 1)}
        failed = [earned(pairing, episode) is None for episode in episodes]
        assert [bool(episode.failure) for episode in episodes] == failed
        if part == "val":
            assert (row["val/tasks"], row["val/failed_episodes"]) == (len(TEST), sum(failed))
        else:
            assert (row["rollout/episodes"], row["env/failed_episodes"]) == (len(episodes), sum(failed))
        failures_after_a_reply += sum(bool(episode.failure and episode.turns) for episode in episodes)
    assert failures_after_a_reply


def test_the_figures_equal_a_recount(pairing):
    for part, row, groups in batches_of(pairing):
        measured = []
        for group in groups:
            outcomes = [earned(pairing, episode) for episode in group]
            worst = min((reward for reward, _ in filter(None, outcomes)), default=0.0)
            # A failure is no success, and is no better off than any sibling.
            due = [own or (min(e.reward, worst), False) for e, own in zip(group, outcomes, strict=True)]
            assert [(e.reward, e.success) for e in group] == [(pytest.approx(r), won) for r, won in due]
            measured += due if part == "val" else due[: pairing.method.measured]
        name = "script" if part == "train" and pairing.method.imitates else part
        recount = [fmean(column) for column in zip(*measured, strict=True)]
        assert [row[f"{name}/reward"], row[f"{name}/success"]] == pytest.approx(recount, abs=1e-6)


def test_the_episodes_hold_the_sampled_or_the_given_tokens(pairing):
    witness, tokenizer = pairing.straight.witness, pairing.tokenizer
    held = {"student": [], "hinted": []}
    for episode in (episode for episodes in witness.episodes.values() for episode in episodes):
        if episode.author != "script":
            held[episode.author] += map(ids_of, episode.turns)
            continue
        for turn, given in zip(episode.turns, pairing.rigging.given, strict=False):
            ids = tokenizer.encode(given)
            assert turn.token_ids.tolist() in (ids, [*ids, tokenizer.eos_token_id])
    # No reply is drawn and then dropped. One that was drawn with a hint is kept without it.
    assert not Counter(held["student"]) - Counter(witness.sampled)
    with_hints = Counter(witness.sampled) - Counter(held["student"])
    assert sorted(ids for _, ids in with_hints.elements()) == sorted(ids for _, ids in held["hinted"])
    assert not set(with_hints) & set(held["hinted"])


def test_the_loss_gets_those_tokens_and_no_others(pairing):
    """A token is known by its log-probability, which any change to it or to its context would move."""
    witness, rows, earlier = pairing.straight.witness, metrics(pairing.straight.folder), []
    for step, episodes in witness.batches.items():
        model = pairing.model_before(step)
        due = logp_of(model, episodes)
        replayed = logp_of(model, earlier) if rows[step].get("update/replayed_episodes") else []
        assert not without(due, witness.trained[step])
        assert not without(witness.trained[step], due + replayed)
        earlier += [episode for episode in episodes if episode.success]
    assert any(witness.trained.values())


def test_a_lasting_outage_or_an_infinite_reward_stops_the_run_with_its_work_saved(pairing):
    stopped, _ = pairing.broken
    assert ("outage" if stopped.mishaps.outages > RETRIES else "finite") in str(stopped.error)
    assert stopped.saved_step == stopped.witness.steps_done


def results_in(folder):
    """All but times, and the count of errors that were retried."""
    rows = untimed(metrics(folder))
    figures = {(step, name): rows[step][name] for step in rows for name in rows[step] if name != "env/errors"}
    files = [*folder.glob("rollouts/*.jsonl"), *folder.glob("evaluations/*.json")]
    assert len(files) == STEPS + 2
    return figures | {path.relative_to(folder): path.read_text() for path in files}


def test_a_resume_is_exact_and_a_passing_outage_changes_nothing(pairing):
    straight, (stopped, resumed) = pairing.straight, pairing.broken
    assert resumed.error is None
    assert stopped.mishaps.outages >= RETRIES
    assert list(resumed.witness.batches) == list(range(stopped.saved_step + 1, STEPS + 1))
    assert dict(results_in(resumed.folder).items() ^ results_in(straight.folder).items()) == {}
    found, due = (
        (saved["state_dict"], saved["optimizer_states"][0]["state"])
        for saved in map(checkpoint, (resumed.folder, straight.folder))
    )
    torch.testing.assert_close(found, due, rtol=0, atol=0)


def test_no_secret_is_stored_or_shown(pairing):
    for run in (pairing.straight, *pairing.broken):
        assert run.output
        assert run.folder / "config.yaml" in run.files
        places = run.files | {"the output": run.output.encode(), "the error": str(run.error).encode()}
        assert [place for place in places if any(s.encode() in places[place] for s in pairing.secrets)] == []
