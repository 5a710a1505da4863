"""From a config to its run. The quick checks come first, and downloads last."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from omegaconf import DictConfig, OmegaConf
from torchmetrics import Metric

from craft.cluster.hardware import Hardware
from craft.config import read_settings
from craft.config.settings import Settings
from craft.envs import Environment
from craft.experiment.parts import (
    build_env,
    build_method,
    build_metrics,
    build_sampler,
    check_ahead,
    check_sampler,
    longest_prompt,
    open_student,
    open_teacher,
    read_scripts,
    read_skills,
    require_teachers_weights,
)
from craft.experiment.tasks import choose_tasks, read_tasks
from craft.experiment.value import Experiment, Parts
from craft.methods import Method
from craft.policy.families import why_no_sharing
from craft.rollout.limits import limits_for
from craft.rollout.prompts import Prompter
from craft.samplers import Sampler
from craft.samplers.choice import choose_sampler, why_slow

log = logging.getLogger(__name__)

Resolved = TypeVar("Resolved", bound=Parts)


def resolve(
    config: DictConfig,
    trains: bool = True,
    env: Environment | None = None,
    method: Method | None = None,
    metrics: Mapping[str, Metric] | None = None,
    before_download: Callable[[Experiment], Experiment] | None = None,
) -> Experiment:
    """A run whose weights are on this machine. `env` and `method` stand in for the config's."""
    experiment = complete(read_parts(config, trains, env, method, metrics))
    if before_download:
        experiment = before_download(experiment)
    download_weights(experiment)
    return experiment


def read_parts(
    config: DictConfig,
    trains: bool = True,
    env: Environment | None = None,
    method: Method | None = None,
    metrics: Mapping[str, Metric] | None = None,
) -> Parts:
    settings = read_settings(config)
    env = build_env(settings) if env is None else env
    method = build_method(settings) if method is None else method
    metrics = build_metrics(settings) | dict(metrics or {})
    hardware = Hardware.find(settings.trainer)
    sampler = build_sampler(choose_sampler(settings.sampler, hardware))
    skills = read_skills(settings, method, trains)
    _check_machine(settings, trains, sampler, env, hardware)
    for caveat in env.caveats():  # Before a download that another choice would make needless.
        log.warning(caveat)

    env.prepare()
    tasks = read_tasks(settings, env, trains)
    config, source, adapter = open_student(config, trains)
    if settings.model.share_prefixes and (reason := why_no_sharing(source.config)):
        log.warning("Prefixes are not shared with this model, so steps are slower: %s.", reason)
    settings = read_settings(config)
    parts = Parts(
        config, settings, trains, method, env, metrics, skills, hardware, sampler, tasks, source, adapter
    )
    return with_limits(parts)


def with_limits(run: Resolved) -> Resolved:
    hinted = run.has_teacher or run.skills is not None
    return with_settings(run, limits_for(run.config, run.env, run.source.config, hinted))


def complete(parts: Parts) -> Experiment:
    prompter = Prompter(parts.source.tokenizer, parts.settings)
    longest = longest_prompt(parts, prompter)
    experiment = Experiment(
        **vars(parts),
        prompter=prompter,
        max_prompt_tokens=longest,
        teacher_source=open_teacher(parts, longest),
        scripts=read_scripts(parts, prompter),
    )
    check_sampler(experiment)
    return experiment


def download_weights(experiment: Experiment) -> None:
    experiment.source.require_weights(download=True)
    require_teachers_weights(experiment.teacher_source, download=True)


def _check_machine(
    settings: Settings, trains: bool, sampler: Sampler, env: Environment, hardware: Hardware
) -> None:
    if trains and settings.rollout.ahead:
        check_ahead(sampler, env, hardware)
    sampler.check_machine(hardware)
    if slow := why_slow(settings, hardware):
        log.warning(slow)


def with_settings(run: Resolved, changes: Mapping[str, Any] | DictConfig) -> Resolved:
    """For settings that none of its parts was built from. The training tasks are chosen anew if need be."""
    config: Any = OmegaConf.merge(run.config, changes)
    settings, tasks = read_settings(config), run.tasks
    if settings.rollout.train_on_test != run.settings.rollout.train_on_test:
        tasks = choose_tasks(settings, run.env, tasks.train_split, tasks.evaluation_split)
    return replace(run, config=config, settings=settings, tasks=tasks)


def on_hardware(experiment: Experiment, trainer: Mapping[str, Any]) -> Experiment:
    """The run under other keys of `trainer`. `sampler=auto` follows the devices."""
    hardware = Hardware.find(experiment.settings.trainer.model_copy(update=trainer))
    if hardware == experiment.hardware:
        return experiment
    moved = replace(with_settings(experiment, {"trainer": trainer}), hardware=hardware)
    if moved.sampler_node != experiment.sampler_node:
        moved = replace(moved, sampler=build_sampler(moved.sampler_node))
    _check_machine(moved.settings, moved.trains, moved.sampler, moved.env, hardware)
    check_sampler(moved)
    return moved
