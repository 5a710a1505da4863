"""The kinds of environment and of method. A new one joins the suite with a line in its table."""

from collections.abc import Sequence
from dataclasses import dataclass

from pairings.users_code import CALL, WORDS

SECRETS = "api_key:${oc.env:PAIRINGS_KEY},url:'URL'"
"""Arguments for a user's object. A run puts a URL with a password in the place of URL."""
USERS = "pairings.users_code"


@dataclass(frozen=True)
class Played:
    """An environment whose `play` gives the rewards. The suite puts its faults into that `play`."""

    overrides: str
    replies: Sequence[str] = WORDS
    """All that the model can say. `method=sft` is given them in this order."""
    needs: str = ""
    """An optional package."""
    variant: bool = False
    """Set it if another kind runs nearly the same code. This one then meets a single method."""


@dataclass(frozen=True)
class Scored(Played):
    """One in which `users_code.score` pays for the last reply. Its own code asks for the faults."""

    begins: bool = True
    """Whether any of that code runs before the first reply."""


@dataclass(frozen=True)
class Method:
    overrides: str
    measured: int | None = None
    """The step's figures are taken over this many of each group's episodes, if not over all."""
    imitates: bool = False
    resamples: bool = False


def _actions(*texts):
    return [f"<action>{text}</action>" for text in texts]


def _own(name):
    return f"~env +env={{_target_:{USERS}.{name},{SECRETS}}}"


_ROWS = f"env.train={USERS}.rows env.test={USERS}.rows"
_SCORER = f"{_ROWS} env.reward=[{{_target_:{USERS}.make_scorer,{SECRETS}}}]"
_ROOM = f"env.environment_factory={{_target_:{USERS}.Room,{SECRETS}}}"
_GAMES = "env=gym env.train_tasks=6 env.test_tasks=4"
_ERRANDS = [*_actions("go to box 1", "go to sofa 1"), "look"]
_SEARCHES = ["<search>born</search>", "<answer>paper</answer>", "<answer>amber</answer>"]
_GUESSES = [r"\boxed{3}", r"\boxed{7}"]
_PURCHASE = _actions("search[comb]", "click[t000]", "click[buy now]")

ENVIRONMENTS = {
    "turns": Played(_own("Quiz"), WORDS[::-1]),
    "judge": Scored(_own("JudgedQuiz")),
    "prompts": Scored(f"env=prompts {_SCORER}", begins=False),
    "verl": Scored(f"env=prompts {_ROWS} env.reward={USERS}.compute_score", begins=False, variant=True),
    "tools": Scored(
        f"env=prompts {_SCORER} env.tools=[{USERS}.look]", [CALL, *WORDS], begins=False, variant=True
    ),
    "factory": Scored(f"env=prompts {_SCORER} {_ROOM}", [CALL, *WORDS]),
    "agent": Scored(f"env=agent {_ROWS} env.agent={USERS}.scoring_agent"),
    "scored_agent": Scored(f"env=agent {_SCORER} env.agent={USERS}.answering_agent", variant=True),
    "household": Played("env=household env.train_games=6 env.test_games=4", _ERRANDS),
    "parcel": Played(
        "env=parcel env.train_tasks=6 env.test_tasks=4", ["Maria", "John", "Daniel"], variant=True
    ),
    "search": Played("env=search_toy env.train=6 env.test=4", _SEARCHES),
    "shop": Played("env=webshop_toy", _PURCHASE),
    "gym": Played(f"{_GAMES} env.id={USERS}.Game +env.options={{{SECRETS}}}", WORDS[::-1]),
    "gem": Played(f"{_GAMES} env.id=gem:game:GuessTheNumber-v0-easy", _GUESSES, "gem", variant=True),
}

METHODS = {
    "grpo": Method("method=grpo"),
    "craft": Method("method=craft method.craft.warmup_steps=0"),
    "vetted": Method("method=vetted method.top_k=4 teacher=ema"),
    "guided": Method("method=guided", measured=2),
    "sft": Method("method=sft", imitates=True),
    "dapo": Method("method=dapo method.base.resamplings=1", resamples=True),
    "ahead": Method("method=grpo rollout.ahead=1"),
}
