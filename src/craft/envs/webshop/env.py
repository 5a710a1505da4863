"""WebShop as an environment."""

import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from pydantic import PositiveInt

from craft.envs.base import Action, Environment, Observation, Play
from craft.envs.reply import without_reasoning
from craft.envs.webshop.goals import GoalSource
from craft.envs.webshop.nouns import APPROXIMATE, NounChoice, noun_finder, resolve
from craft.envs.webshop.session import Session
from craft.envs.webshop.shop import Shop, load_shop
from craft.envs.webshop.sources import MIRROR, Size, Sources
from craft.envs.webshop.splits import split_goals
from craft.episode import Task
from craft.errors import CraftError
from craft.files.text import cache_dir

SUCCESS_REWARD = 10.0
_IDEOGRAPH = re.compile("[\u4e00-\u9fff]")


class WebShop(Environment):
    """The WebShop benchmark. A purchase that meets the whole request pays 10, and any other pays 0.

    The arguments are the keys of `env=webshop`, which docs/reference/keys.md explains. One default differs:
    `penalise_chinese` is false here, and true in the config.
    """

    published_splits = True

    def __init__(
        self,
        data_dir: Path | None = None,
        products: Size = "small",
        goals: GoalSource = "synthetic",
        test_goals: PositiveInt = 500,
        max_train_goals: PositiveInt = 100_000,
        nouns: NounChoice = "spacy",
        mirror: str = MIRROR,
        penalise_chinese: bool = False,
        train_on_test: bool = False,
    ) -> None:
        self._data_dir = data_dir
        self._products = products
        self._goals = goals
        self._test_goals = test_goals
        self._max_train_goals = max_train_goals
        self._nouns = resolve(nouns)
        self._mirror = mirror
        self._penalise_chinese = penalise_chinese
        self._train_on_test = train_on_test

    @cached_property
    def shop(self) -> Shop:
        """The shop that all the episodes share. It is downloaded and indexed on first use."""
        noun_finder(self._nouns)  # A missing spaCy is named before the download.
        folder = self._folder()
        if self._goals == "human":
            sources = Sources.within(folder, self._products)
            sources.require(*sources)
        return load_shop(folder, self._products, self._nouns)

    @cached_property
    def _splits(self) -> dict[str, list[Task]]:
        splits = split_goals(self.shop.catalogue, self._goals, self._test_goals, self._max_train_goals)
        if self._train_on_test:
            splits["train"] += splits["test"]
        return splits

    def _folder(self) -> Path:
        if self._data_dir is not None:
            return Path(self._data_dir)
        folder = cache_dir() / "webshop" / "data"
        Sources.within(folder, self._products).fetch(self._mirror)
        return folder

    def prepare(self) -> None:
        self.tasks("train")

    def facts(self) -> dict[str, str]:
        # Named only when on, since runs from before these keys have no such facts.
        switches = {"penalise_chinese": self._penalise_chinese, "train_on_test": self._train_on_test}
        return {"nouns": self._nouns} | {name: "true" for name, on in switches.items() if on}

    def caveats(self) -> list[str]:
        caveats = [APPROXIMATE] if self._nouns == "approximate" else []
        if self._train_on_test:
            caveats.append("The test goals are also trained on (env.train_on_test), so scores are too high.")
        return caveats

    def tasks(self, split: str) -> Sequence[Task]:
        if split not in ("train", "test"):
            raise CraftError(f"WebShop has no split {split!r}. It has train and test.")
        return self._splits[split]

    def parse(self, response: str) -> Action:
        action = super().parse(without_reasoning(response).lower())
        if self._penalise_chinese and _IDEOGRAPH.search(response):
            return Action(action.text, valid=False)
        return action

    def play(self, task: Task) -> Play:
        session = Session(self.shop, task.data)
        while session.score is None:
            actions = ["search[<your query>]"] if session.has_search_bar else []
            actions += [f"click[{name}]" for name in session.clickables]
            # An episode that runs out of turns scores 0; it is not left out of the mean.
            action = yield Observation(session.body, actions, score=0.0)
            session.step(action.strip().lower())
        success = session.score == 1
        reward = SUCCESS_REWARD if success else 0.0
        yield Observation(session.body, reward=reward, done=True, success=success, score=session.score)
