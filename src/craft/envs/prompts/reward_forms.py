"""The forms that a reward may be given in, and how each is called."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from typing import Any

from craft.envs.outages import is_outage
from craft.envs.prompts.completions import solution
from craft.envs.prompts.functions import Function, Given, begun, describe, find_function, name_of, taken_apart
from craft.envs.prompts.reward_model import RewardModel, names_model
from craft.envs.prompts.rows import PromptRow
from craft.episode import Episode
from craft.errors import USERS_FAULTS, CraftError, EnvironmentUnavailable
from craft.files.tables import column_name

_GIVEN = ("prompts", "completions", "completion_ids", "trainer_state", "log_extra", "log_metric")
_VERLS = ("data_source", "solution_str", "ground_truth", "extra_info")
_OF_REPLIES = {"completions", "completion_ids", "environments", "solution_str"}

Pending = Callable[[], Any]
"""Waits for what a function returns."""


@contextmanager
def _blamed_on(setting: str, when: str) -> Iterator[None]:
    try:
        yield
    except EnvironmentUnavailable:
        raise
    except USERS_FAULTS as error:
        raise CraftError(f"{setting} raised {describe(error)}, {when}.") from error


class Reward:
    """A function of lists, with an entry for each completion, as TRL's GRPOTrainer calls it."""

    def __init__(self, setting: str, function: Function, fixed: Mapping[str, Any]) -> None:
        """`fixed` are arguments from the config."""
        self.setting, self.function, self._fixed = setting, function, fixed
        parameters = inspect.signature(function).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self._named = [p.name for p in named if p.name not in fixed]
        self._needed = [p.name for p in named if p.name not in fixed and p.default is p.empty]
        self._takes_all = any(p.kind == p.VAR_KEYWORD for p in parameters)

    def check(self, columns: Collection[str], rows: Sequence[PromptRow]) -> None:
        """`columns` are those of all the rows, as `column_name` gives them."""
        known = {*_GIVEN, *columns}
        if unknown := [name for name in self._needed if column_name(name) not in known]:
            raise CraftError(
                f"{self.setting} takes {unknown[0]!r}, which is not a column. It can take "
                f"{', '.join([*_GIVEN[:3], *columns])}: each a list, with an entry for each completion. If "
                "it is a setting that you want to give a fixed value, write {_target_: module.function, "
                f"{unknown[0]}: ...}}."
            )
        if not self._takes_all and known.isdisjoint(map(column_name, self._named)):
            raise CraftError(
                f"{self.setting} takes neither completions nor a column, so it can score nothing. Give it an "
                "argument named completions."
            )
        if isinstance(self.function, RewardModel):
            self.function.check(rows)

    def columns_in(self, columns: Collection[str]) -> set[str]:
        """Those that it takes by name, as `column_name` gives them."""
        return set(map(column_name, self._named)).intersection(map(column_name, columns))

    def begin(self, given: Mapping[str, Any], episodes: Sequence[Episode]) -> Pending:
        """A column is also found under a name that differs in case or spacing."""
        found = {name: given[column_name(name)] for name in self._named if column_name(name) in given}
        return self._begun({**given, **found} if self._takes_all else found)

    def _begun(self, arguments: Mapping[str, Any]) -> Pending:
        """Whatever the function raises is raised by the wait."""
        future: Future[Any] = Future()
        try:
            future = begun(self.function(**{**arguments, **self._fixed}))
        except USERS_FAULTS as error:
            future.set_exception(error)

        def result() -> Any:
            returned = future.result()
            return list(returned) if isinstance(returned, Iterator) else returned

        return result


class SolutionScore(Reward):
    """A function of one reply's text, as verl calls its `compute_score`."""

    def check(self, columns: Collection[str], rows: Sequence[PromptRow]) -> None:
        if unknown := [name for name in self._needed if column_name(name) not in {*_VERLS, *columns}]:
            raise CraftError(
                f"{self.setting} takes {unknown[0]!r}, which is not a column. A function that takes "
                f"solution_str can also take {', '.join(dict.fromkeys([*_VERLS, *columns]))}."
            )
        for row in rows:
            if lacking := set(self._needed).intersection(_VERLS) - _verls_arguments(row, "", 0).keys():
                place = "reward_model.ground_truth" if "ground_truth" in lacking else min(lacking)
                raise CraftError(f"{row.where} has no {place}, which {self.setting} takes.")

    def begin(self, given: Mapping[str, Any], episodes: Sequence[Episode]) -> Pending:
        pending = []
        for episode in episodes:
            row = episode.task.data
            verls = _verls_arguments(row, solution(episode), len(episode.turns))
            cells = {
                name: row.columns.get(column_name(name)) for name in self._named if column_name(name) in given
            }
            own = {name: value for name, value in verls.items() if self._takes_all or name in self._named}
            pending.append(self._begun(deepcopy(cells | own)))
        return lambda: list(map(_result_or_error, pending))


def _result_or_error(result: Pending) -> Any:
    """Each reply has a call of its own, so it is known which one is to blame."""
    try:
        return result()
    except USERS_FAULTS as error:
        if isinstance(error, CraftError) or is_outage(error):
            raise
        return error


def _verls_arguments(row: PromptRow, text: str, replies: int) -> dict[str, Any]:
    """verl leaves Parquet's null fields in, so its functions look them up."""
    cells = {**row.columns, **row.with_nulls}
    rule = cells["reward_model"] if isinstance(cells.get("reward_model"), Mapping) else {}
    found = {
        name: part[name] for part in (cells, rule) for name in ("data_source", "ground_truth") if name in part
    }
    extra = cells.get("extra_info") or {}
    if isinstance(extra, Mapping):  # verl counts the prompt, each reply and each round of tools' results.
        extra = {"rollout_reward_scores": {}, **extra, "num_turns": 2 * replies}
    return found | {"solution_str": text, "extra_info": extra}


def model_in(key: str, given: Given) -> RewardModel | None:
    if not (names_model(given) or (isinstance(given, Mapping) and "_target_" not in given)):
        return None
    keys: Any = given if isinstance(given, Mapping) else {"model": given}
    if "model" not in keys or not keys.keys() <= {"model", "revision", "device"}:
        raise CraftError(
            f"{key}={given!r:.200}: write {{_target_: module.function, ARGUMENT: ...}} for a function, or "
            "{model: NAME, revision: ..., device: ...} for a reward model."
        )
    return RewardModel(**{name: value and str(value) for name, value in keys.items()})


def reward_from(key: str, given: Given, columns: Collection[str]) -> Reward:
    """Imports it and, if it is a factory, calls that."""
    setting = f"{key}={name_of(given)}"
    if model := model_in(key, given):
        return Reward(setting, model, {})
    target, arguments = taken_apart(key, given)
    function = find_function(key, target)
    if isinstance(function, type) and not isinstance(given, Mapping):
        raise CraftError(f"{setting} is a class. Give an instance of it, a function, or {{_target_: CLASS}}.")
    if hasattr(function, "save_pretrained"):
        raise CraftError(f"{setting} is a loaded model. Give its name or its folder instead.")
    signature = inspect.signature(function)
    if not _OF_REPLIES.isdisjoint(signature.parameters) or (
        isinstance(given, Mapping) and given.get("_partial_")
    ):
        with _blamed_on(setting, "as its arguments were given"):
            signature.bind_partial(**arguments)
    elif isinstance(given, Mapping):
        function, arguments = _made(setting, partial(function, **arguments)), {}
    elif _may_be_factory(function):
        function = _made_or_itself(setting, function, columns)
    of_one_reply = "solution_str" in inspect.signature(function).parameters and "solution_str" not in columns
    return (SolutionScore if of_one_reply else Reward)(setting, function, arguments)


def _made(setting: str, factory: Callable[[], Any]) -> Function:
    with _blamed_on(setting, "when it was called as a factory"):
        made = factory()
    if not callable(made):
        raise CraftError(
            f"{setting} takes no completions, so it was called as a factory. It returned {made!r:.60}, not a "
            "reward function."
        )
    return made


def _may_be_factory(function: Function) -> bool:
    """It can be called without arguments, and takes more than `**kwargs` if it takes those."""
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    optional = all(p.default is not p.empty for p in named)
    return optional and bool(named or not parameters) and not inspect.iscoroutinefunction(function)


def _made_or_itself(setting: str, function: Function, columns: Collection[str]) -> Function:
    """Only a call tells a factory from a reward whose arguments all have defaults."""
    try:
        return _made(setting, function)
    except CraftError:
        parameters = inspect.signature(function).parameters.values()
        if any(p.kind == p.VAR_KEYWORD or column_name(p.name) in {*_GIVEN, *columns} for p in parameters):
            return function
        raise
