"""The work of `craft hints`: a sample of the tasks, played without the hint and with it in each place."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, get_args

from scipy.stats import binomtest

from craft.commands.saved.opening import open_config, started
from craft.config.settings import HintPlace
from craft.datamodules.player import Player
from craft.envs.tasks import fixed_sample
from craft.episode import Episode, Group
from craft.errors import CraftError
from craft.experiment import Experiment, complete, read_parts, with_settings
from craft.experiment.resolving import download_weights
from craft.experiment.value import Parts
from craft.learning.metrics import evaluation_metrics, split_by
from craft.methods.guided import Guided
from craft.rollout.loop import Job
from craft.seeding import derive_seed

log = logging.getLogger(__name__)

WITHOUT = "without a hint"
_CHANCE = 0.05
"""Of calling a useless hint useful, over all the places together."""


def _play_in_each_place(
    player: Player, count: int, places: Mapping[str, Experiment]
) -> dict[str, list[Episode]]:
    experiment, hints = player.experiment, player.experiment.hints
    settings, tasks = experiment.settings, fixed_sample(experiment.train_tasks, count)

    def play(jobs: list[list[Job]]) -> list[Group]:
        return player.play(jobs, settings.rollout.temperature, "hints", 0).groups

    seed = partial(derive_seed, settings.seed, "hints")
    earlier = [Group(0, task, []) for task in tasks]
    if hints.come_from_play:  # Such a hint is made of other episodes than the one that it is compared with.
        size = max(1, settings.rollout.group_size - 1) if settings.teacher.hint == "sibling" else 1
        earlier = play([[Job(task, seed(task.id, number)) for number in range(size)] for task in tasks])
    if not (hinted := [(group.task, hint) for group in earlier if (hint := hints.of_episode(group, None))]):
        return {}
    only_messages = not any(isinstance(hint, str) for _, hint in hinted)  # They have one place.
    played = {}
    for place in (WITHOUT, *list(places)[: 1 if only_messages else None]):
        player.experiment = places.get(place, experiment)
        jobs = [[Job(task, seed(task.id), hint=None if place == WITHOUT else hint)] for task, hint in hinted]
        played[place] = [episode for group in play(jobs) for episode in group.episodes]
    return played


def _figures(episodes: Sequence[Episode]) -> dict[str, float]:
    figures = evaluation_metrics(episodes, holdout=0)
    return {name: figures[name] for name in ("tasks", "success", "success_low", "success_high", "reward")}


def _against(episodes: Sequence[Episode], plain: Sequence[Episode]) -> dict[str, float]:
    """A sign test over the tasks on which the two rewards differ."""
    before = {episode.task.id: episode.reward for episode in plain}
    gains = [episode.reward - before[episode.task.id] for episode in episodes if episode.task.id in before]
    better, worse = sum(gain > 0 for gain in gains), sum(gain < 0 for gain in gains)
    chance = binomtest(better, better + worse, alternative="greater").pvalue if better + worse else 1.0
    return {"better": better, "worse": worse, "p_value": float(chance)}


def _usable_places(parts: Parts) -> tuple[dict[str, Experiment], dict[str, str]]:
    """The run with its hint in each place, and why others cannot be used. The config's own comes first."""
    usable, refused = {}, {}
    for place in dict.fromkeys((parts.settings.prompt.hint_place, *get_args(HintPlace))):
        try:
            usable[place] = complete(with_settings(parts, {"prompt": {"hint_place": place}}))
        except CraftError as error:
            refused[place] = str(error)
    if not usable:
        raise CraftError(next(iter(refused.values())))
    return usable, refused


def try_hints(overrides: list[str], config_dir: Path | None, tasks: int) -> dict[str, Any] | None:
    """The result, on the first rank only."""
    saved, config = open_config(overrides, config_dir)
    if config.teacher.hint == "skills" and config.skills.path is None:
        log.warning("There is no skills.path, so the hint is the column %s.", config.teacher.hint_column)
        config.teacher.hint = "column"
    config.teacher.update(weights="self", path=None)
    usable, refused = _usable_places(read_parts(config, method=Guided(kl_weight=0)))
    # The sampler is started for the longest.
    experiment = max(usable.values(), key=lambda placed: placed.max_prompt_tokens)
    download_weights(experiment)
    with started(experiment, saved) as engine:
        played = _play_in_each_place(engine.player, tasks, usable)
    if engine.scorer.ranks.rank:
        return None

    places: dict[str, dict[str, Any]] = {}
    for place, episodes in played.items():
        kinds = split_by(episodes, lambda episode: episode.task.kind)
        places[place] = _figures(episodes) | {
            "by_type": {k: _figures(kinds[k]) for k in sorted(kinds) if len(kinds) > 1}
        }
        places[place] |= {} if place == WITHOUT else _against(episodes, played[WITHOUT])
    helping = [p for p in places if p != WITHOUT and places[p]["p_value"] < _CHANCE / (len(places) - 1)]
    best, teacher = (
        max(helping, key=lambda place: places[place]["reward"], default=None),
        experiment.settings.teacher,
    )
    chosen = ["method=guided", f"teacher.hint={teacher.hint}", f"prompt.hint_place={best}"]
    chosen += [f"teacher.hint_column={teacher.hint_column}"] * (teacher.hint == "column")
    return {
        "hint": teacher.hint,
        "untried_tasks": max(0, len(experiment.train_tasks) - tasks),
        "places": places,
        "refused": refused,
        "best": best,
        "overrides": chosen if best else [],
    }
