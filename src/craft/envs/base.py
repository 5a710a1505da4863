"""What every environment offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field

from craft.envs.alarms import allow_alarms_on_threads
from craft.envs.calls import Call
from craft.envs.reply import without_reasoning
from craft.episode import Episode, Hint, Message, Task


@dataclass(frozen=True)
class Observation:
    """What an environment shows the model next, and what the last action earned.

    `Environment.play` yields these. Most environments need only `text`, `reward`, `done` and `success`.
    """

    text: str
    """What the model sees. Prompt templates get it as `observation`."""
    actions: Sequence[str] = ()
    """The actions that are on offer. Prompt templates get them as `actions`. craft does not enforce them."""
    reward: float = 0.0
    """The reward for the last action. An episode's reward is the sum over its observations."""
    done: bool = False
    """Set it to end the episode."""
    success: bool = False
    """Whether the task is solved. The episode keeps the value of its last observation."""
    score: float | None = None
    """Partial credit from 0 to 1, which is logged and not trained on. The episode keeps the last one."""
    messages: Sequence[Message] = ()
    """Chat messages that a conversation goes on with in place of `text`, such as the results of tools.

    In the first observation, they replace the task's own `messages`, if it has any.
    """
    refused: bool = False
    """Set it if the last action was not allowed. That turn then counts as malformed."""
    credit_so_far: Callable[[], float] | None = field(default=None, compare=False, repr=False)
    """A function that returns a last reward, which is added if the episode runs out of turns or tokens here.

    The `play` generator may already be closed when it is called.
    """
    feedback: str = ""
    """A remark on the attempt. Only the teacher sees it, under `teacher.hint=feedback`."""
    call: Callable[[], Call] | None = field(default=None, compare=False, repr=False)
    """A function that returns a whole conversation to reply to, in place of `text`.

    `Agent` uses it. It is called as late as possible, so that it can choose among an agent's waiting calls.
    """
    unheard: bool = False
    """`Agent` sets it if its agent never received the last reply. That turn is then dropped."""
    answer: str | None = None
    """The episode's final answer. If the last observation has one, `judge` finds it in `episode.answer`."""
    state: object = field(default=None, compare=False, repr=False)
    """Any object that `judge` will need. It finds the last one that was given in `episode.state`."""


@dataclass(frozen=True)
class StepCount:
    """How far training has come, for rewards that change along the way."""

    steps_done: int = 0
    """How many steps are finished. It is 0 during the first step."""
    steps: int = 0
    """How many steps the run has in all."""


@dataclass(frozen=True)
class Action:
    """What `Environment.parse` found in a reply."""

    text: str
    """The text that is sent to `play`."""
    valid: bool = True
    """False if the reply was malformed. The turn then loses `advantage.malformed_penalty`.

    `text` is played all the same.
    """


Play = Generator[Observation, str, None]
"""The type of `Environment.play`: a generator that yields observations and is sent each action's text."""


def tagged(response: str, tag: str) -> str | None:
    """The text inside the first `<tag>...</tag>` outside the reasoning, or None."""
    body, closed, _ = without_reasoning(response).partition(f"</{tag}>")
    _, opened, inside = body.rpartition(f"<{tag}>")
    return inside.strip() if opened and closed else None


class Environment(ABC):
    """The base class of environments. A subclass must write `tasks` and `play`, and the rest is optional.

    Let the constructor only check and keep its arguments, and do slow work in `prepare`. When a config names
    the class in `env._target_`, the other `env` keys are checked against the constructor's type hints.

    Example:
        import craft
        from craft.envs import Environment, Observation, Task


        class Doubling(Environment):
            def tasks(self, split):
                numbers = range(20) if split == "train" else range(20, 24)
                return [Task(id=str(n), text=f"Double {n}.", data=2 * n) for n in numbers]

            def play(self, task):
                action = yield Observation("Give the number.")
                right = action == str(task.data)
                yield Observation("", reward=float(right), done=True, success=right)


        small = ["steps=1", "rollout.tasks_per_step=2", "rollout.max_response_tokens=8"]
        craft.train("method=grpo", *small, env=Doubling())
    """

    stop: Sequence[str] = ("</action>",)
    """A reply ends with the token that completes one of these texts. With `()`, only the model ends it."""
    threads: int = 0
    """How many threads run `play`. Set it if the environment waits for a server or for another process.

    With 0, every episode runs in the main thread.
    """
    main_thread_setting: str | None = None
    """The setting, if any, that ties `play` to the main thread. `rollout.ahead=1` is then refused."""
    max_open: int = 1024
    """The most episodes that are under way at once on each rank."""
    round_patience: float | None = None
    """Above 0, replies are sampled in rounds of one for each episode, so that timing cannot change a batch.

    The value is how many seconds a round waits for a slow episode. `Agent` sets it from `env.patience`.
    With None, an environment with `threads` has rounds of 10 s where a run can repeat bit for bit, which is
    on a CPU with the transformers sampler.
    """
    published_splits: bool = False
    """Set it to use the splits as they are, even where they share or repeat tasks, so that scores compare."""
    turn_limit: int | None = None
    """The environment's own limit of turns, if it has one. Set it by the end of `prepare`.

    Episodes get that many turns, unless `rollout.max_turns` is set to a number.
    """

    outage_retries: int = 0
    """How many times to try again after an outage. craft sets it from `rollout.retries`."""
    judges_failures: bool = False
    """Set it to have `judge` also given the episodes in which `play` raised, so that its groups are whole.

    They have a `failure`, and may have no turns. They stay failed, whatever `judge` returns.
    """
    judge_keeps_state: bool = False
    """Set it if `judge` leaves what `episode.state` holds fit to be judged again.

    Otherwise episodes with a state are judged round by round under `method=guided`, and not as whole groups.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        allow_alarms_on_threads()  # Now, before a scorer is imported that may keep `signal.alarm`.

    @abstractmethod
    def tasks(self, split: str) -> Sequence[Task]:
        """Returns the tasks of a split. The splits are `train` and `test`, unless the config names others.

        Return them in the same order on every machine and for every seed, and give each an id of its own.
        """

    @abstractmethod
    def play(self, task: Task) -> Play:
        """Plays one episode, as a generator.

        Yield the first observation. Each `yield` then returns the text of the model's next action. End the
        episode by yielding an observation with `done=True`. Many episodes are open at once, so keep an
        episode's state in local variables and not on `self`.
        """

    def parse(self, response: str) -> Action:
        """Returns the action in a reply. By default, that is the text between `<action>` and `</action>`.

        `response` is the whole reply. Look for the action in `without_reasoning(response)`, so that one that
        the model only thought about does not count. If you change the tags, change `stop` too.
        """
        text = tagged(response, "action")
        return Action("", valid=False) if text is None else Action(text)

    def judge(self, episodes: Sequence[Episode], progress: StepCount) -> Sequence[Episode | None]:
        """Scores finished episodes together. Write it for rewards that are best computed in a batch.

        craft calls it on each rank once that rank's batch of episodes has ended, in training and in
        evaluation. Episodes that ran out of turns or tokens are among them. `progress` says how far training
        has come.

        Return one entry for each episode, in the same order: the episode with its `reward` and `success` set,
        or None if it has no score, which fails it. The episodes are sent to every rank, so clear any
        `episode.state` that cannot be pickled.

        craft may ask about an episode again: after an outage, an exception or a None, and where a method
        plays a group in several rounds. Each call gets fresh copies.

        Example:
            import craft
            from craft.envs import Environment, Observation, Task


            class Brief(Environment):
                def tasks(self, split):
                    return [Task(id=split, text=f"Describe the word {split}.")]

                def play(self, task):
                    yield Observation("Be brief.")
                    yield Observation("", done=True)

                def judge(self, episodes, progress):
                    for episode in episodes:
                        length = len(episode.turns[-1].response)
                        episode.reward, episode.success = -length / 100, length < 20
                    return episodes


            small = ["steps=1", "rollout.tasks_per_step=1", "rollout.max_response_tokens=8"]
            craft.train("method=grpo", *small, env=Brief())
        """
        return episodes

    def cell(self, task: Task, column: str) -> Hint | None:
        """Returns a task's entry in a column, as text or as chat messages, or None if it has none.

        `teacher.hint=column` reads its hints here, and `method=sft` its replies. By default, the entry is
        `task.data[column]`, if `task.data` is a dict.
        """
        value = task.data.get(column) if isinstance(task.data, Mapping) else None
        return None if value is None else str(value).strip() or None

    def expert(self, task: Task, history: Sequence[tuple[str, str]], observation: Observation) -> str:
        """Returns a good reply to the observation, with its tags, for `method=sft` to imitate.

        `history` holds the observation's text and the action of each earlier turn. The expert is asked only
        on tasks for which `cell` has no replies.
        """
        raise NotImplementedError

    def prepare(self) -> None:  # noqa: B027
        """Downloads, indexes and checks whatever the environment needs. Every rank calls it before a model
        loads.

        Raise `craft.errors.CraftError` to stop the run with a message.
        """

    def end_rollout(self) -> None:  # noqa: B027
        """Stops whatever still runs. craft calls it after each batch of episodes.

        If the batch was abandoned, as after Ctrl-C, some episodes are still open.
        """

    def facts(self) -> dict[str, str]:
        """Returns the choices that affect rewards, by name, such as the version of a scorer.

        The run stores them, and refuses to resume if one of them has changed.
        """
        return {}

    def digests(self) -> dict[str, str]:
        """Returns short hashes, by name, of the data that training reads from the tasks.

        A resume is refused if one of them has changed. Without any, craft compares the tasks' texts and
        kinds, and their `data` where that is a list of texts.
        """
        return {}

    def caveats(self) -> list[str]:
        """Returns sentences that say why scores will not compare with published ones.

        They are shown when the run starts, and in its report.
        """
        return []
