"""The forms that a reward may be given in, and how each is called."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from typing import Any

from craft.envs.prompts.functions import Function, Given, begun, describe, find_function, name_of, taken_apart
from craft.envs.prompts.reward_model import RewardModel, names_model
from craft.envs.prompts.rows import PromptRow
from craft.episode import Episode
from craft.errors import CraftError, EnvironmentUnavailable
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
    except (Exception, SystemExit) as error:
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

    def begin(self, given: Mapping[str, Any], episodes: Sequence[Episode]) -> Pending:
        """A column is also found under a name that differs in case or spacing."""
        found = {name: given[column_name(name)] for name in self._named if column_name(name) in given}
        when = f"on {len(episodes)} completions, the first of them for {episodes[0].task.data.where}"
        return self._begun({**given, **found} if self._takes_all else found, when)

    def _begun(self, arguments: Mapping[str, Any], when: str) -> Pending:
        with _blamed_on(self.setting, when):
            future = begun(self.function(**{**arguments, **self._fixed}))

        def result() -> Any:
            with _blamed_on(self.setting, when):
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
            if lacking := set(self._needed).intersection(_VERLS) - _verls_arguments(row, "").keys():
                place = "reward_model.ground_truth" if "ground_truth" in lacking else min(lacking)
                raise CraftError(f"{row.where} has no {place}, which {self.setting} takes.")

    def begin(self, given: Mapping[str, Any], episodes: Sequence[Episode]) -> Pending:
        pending = []
        for episode in episodes:
            row, (first, *later) = episode.task.data, episode.turns
            parts = [first.response, *(part for turn in later for part in (turn.prompt, turn.response))]
            verls = _verls_arguments(row, "\n".join(parts))
            cells = {
                name: row.columns.get(column_name(name)) for name in self._named if column_name(name) in given
            }
            own = {name: value for name, value in verls.items() if self._takes_all or name in self._named}
            pending.append(self._begun(deepcopy(cells | own), f"on a completion for {row.where}"))
        return lambda: [result() for result in pending]


def _verls_arguments(row: PromptRow, solution: str) -> dict[str, Any]:
    """verl leaves Parquet's null fields in, so its functions look them up."""
    cells = {**row.columns, **row.with_nulls}
    rule = cells["reward_model"] if isinstance(cells.get("reward_model"), Mapping) else {}
    found = {
        name: part[name] for part in (cells, rule) for name in ("data_source", "ground_truth") if name in part
    }
    return found | {"solution_str": solution, "extra_info": cells.get("extra_info") or {}}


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
