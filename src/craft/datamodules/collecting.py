"""`collect`: a step's episodes, played or scripted. It may change the environment and the sampler alone."""

from dataclasses import replace
from itertools import count
from statistics import fmean

from craft.datamodules.player import Player, Rollouts
from craft.envs.tasks import tasks_for_step
from craft.episode import Author, Group
from craft.experiment import Experiment
from craft.methods.base_loss import turn_scores
from craft.methods.memory import Memory
from craft.rollout.judging import Rounds
from craft.rollout.loop import Job
from craft.rollout.skills import Skills
from craft.seeding import derive_seed


def collect(player: Player, steps_done: int, memory: Memory) -> Rollouts:
    experiment = player.experiment
    if experiment.method.collection.resamplings:
        rollouts = _resampled(player, steps_done, memory)
    else:
        rollouts = draw(player, experiment.settings.seed, steps_done, memory)
    rollouts.metrics["rollout/episodes"] = len(rollouts.episodes) + len(rollouts.set_aside)
    if (skills := _trained_skills(experiment)) and rollouts.groups:
        rollouts.metrics["skills/match_rate"] = fmean(
            skills.for_task(g.task).matched for g in rollouts.groups
        )
    return rollouts


def with_replayed(rollouts: Rollouts, experiment: Experiment, memory: Memory) -> Rollouts:
    """Apart from `collect`, which plays ahead by the memory of the step before."""
    replay = experiment.method.collection.replay
    return replace(rollouts, replayed=replay.due(memory)) if replay and rollouts.turns else rollouts


def _resampled(player: Player, steps_done: int, memory: Memory) -> Rollouts:
    """DAPO: a group whose scores are all equal teaches nothing, so new tasks take its place."""
    settings, kept = player.experiment.settings, Rollouts([])
    for number in range(1 + player.experiment.method.collection.resamplings):
        seed = derive_seed(settings.seed, "resampling", number) if number else settings.seed
        drawn = draw(player, seed, steps_done, memory)
        kept.add_costs(drawn)
        for group in drawn.groups:
            varied = len(turn_scores(group, settings.advantage.malformed_penalty).unique()) > 1
            if varied and len(kept.groups) < settings.rollout.tasks_per_step:
                kept.groups.append(replace(group, index=len(kept.groups)))
            else:
                kept.unused_groups.append(group)
        if len(kept.groups) == settings.rollout.tasks_per_step:
            break
    return kept


def draw(player: Player, seed: int, steps_done: int, memory: Memory) -> Rollouts:
    """One group for each of a step's tasks, played in as many rounds as the method asks for."""
    experiment, step = player.experiment, steps_done + 1
    rollout, collection, skills = (
        experiment.settings.rollout,
        experiment.method.collection,
        _trained_skills(experiment),
    )
    tasks = tasks_for_step(experiment.train_tasks, step, rollout.tasks_per_step, seed)
    groups = [
        Group(n, task, [], skills.for_task(task).name if skills else "") for n, task in enumerate(tasks)
    ]
    rollouts, begun, rounds = Rollouts(groups, {"time/rollout": 0.0}), [0] * len(groups), Rounds()
    for round in count():
        jobs: list[list[Job]] = [[] for _ in groups]
        for group in groups:
            for author in collection.authors(group, round, rollout.group_size, memory):
                own = derive_seed(seed, "rollout", step, group.index, begun[group.index])
                begun[group.index] += 1
                jobs[group.index] += filter(None, [_job(experiment, group, author, own)])
        if not (any(jobs) or rounds.fill_to):  # No verdict on a group that was filled up is the last.
            break
        unfinished = any(jobs) and min(begun) < rollout.group_size and collection.plays
        rounds.fill_to = rollout.group_size if unfinished else 0
        played = player.play(jobs, rollout.temperature, "rollout", steps_done, rounds)
        rollouts.add_costs(played)
        for whole in played.groups:
            groups[whole.index].episodes = whole.episodes
    player.account(rollouts)
    return rollouts


def _trained_skills(experiment: Experiment) -> Skills | None:
    """Not those that only an evaluation shows."""
    hinted = experiment.has_teacher and experiment.settings.teacher.hint == "skills"
    return experiment.skills if hinted or experiment.method.collection.skills_in_prompt else None


def _job(experiment: Experiment, group: Group, author: Author, seed: int) -> Job | None:
    """Where there is no hint, the student plays without one."""
    if author == "script" and experiment.scripts:
        return experiment.scripts.job(group.task, seed)
    skills = experiment.skills_for(group.task) if experiment.method.collection.skills_in_prompt else None
    hint = experiment.hints.of_episode(group, None) if author == "hinted" else None
    return Job(group.task, seed, skills, hint=hint)


def evaluation_kinds(experiment: Experiment) -> list[bool]:
    """For each evaluation that is due, whether it shows the skills."""
    twice = experiment.settings.evaluation.with_skills or experiment.method.collection.skills_in_prompt
    return [False, True] if twice else [False]


def collect_evaluation(player: Player, steps_done: int, with_skills: bool) -> Rollouts:
    experiment, groups = player.experiment, []
    settings = experiment.settings
    for task in experiment.val_tasks:
        # The same draws at every step, so that two evaluations differ by the weights alone.
        first = derive_seed(settings.seed, "evaluation", task.id)
        seeds = (derive_seed(first, n) if n else first for n in range(settings.evaluation.samples))
        skills = experiment.skills_for(task) if with_skills else None
        groups.append([Job(task, seed, skills) for seed in seeds])
    rollouts = player.play(groups, settings.evaluation.temperature, "evaluation", steps_done)
    return replace(rollouts, with_skills=with_skills)
