"""How long a run's prompts and episodes can really be, where its tasks tell."""

from craft.envs import Agent, Observation, Prompts
from craft.experiment import Experiment
from craft.rollout.prompts import Scene

_MEASURED_TASKS = 512
"""Only the longest texts are tokenised, so that a million rows do not hold up the start."""
_SIBLING_HEADING_TOKENS = 32


def ends_after_one_turn(experiment: Experiment) -> bool:
    tasks = experiment.train_tasks + experiment.val_tasks
    only_answers = type(experiment.env).play is Prompts.play and not any(task.tools for task in tasks)
    return only_answers or experiment.settings.rollout.max_turns == 1


def longest_known_prompt(experiment: Experiment) -> int | None:
    """In tokens, with the longest hint. None where prompts depend on what is observed in play."""
    env = experiment.env
    made_in_play = isinstance(env, Agent) or (isinstance(env, Prompts) and env.has_factory)
    if made_in_play or not ends_after_one_turn(experiment):
        return None
    tasks = sorted(
        experiment.train_tasks + experiment.val_tasks,
        key=lambda task: len(str((task.messages or task.text, task.tools)).encode(errors="replace")),
    )[-_MEASURED_TASKS:]
    blind, seeing = (
        experiment.prompter.students([Scene(task, observation, []) for task in tasks])
        for observation in (Observation(""), Observation("text", ["action"]))
    )
    if any(a.message != b.message or b.shortened for a, b in zip(blind, seeing, strict=True)):
        return None
    return max(len(prompt.ids) for prompt in blind) + _longest_hint(experiment)


def _longest_hint(experiment: Experiment) -> int:
    settings = experiment.settings
    allowed = experiment.max_prompt_tokens - settings.prompt.max_tokens
    if settings.teacher.hint != "sibling" or settings.prompt.hint_place == "earlier_turn":
        return allowed
    # A sibling's actions are allowed prompt.max_tokens, and here they are one reply.
    sibling = settings.rollout.max_response_tokens + _SIBLING_HEADING_TOKENS
    return allowed - max(0, min(allowed, settings.prompt.max_tokens) - sibling)
