"""The public names that docs/development.md lists, each with its signature and its docstring."""

import ast
import importlib
import inspect
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

MODULES = (
    "craft",
    "craft.envs",
    "craft.methods",
    "craft.callbacks",
    "craft.errors",
    "craft.envs.alfworld",
    "craft.envs.search",
    "craft.envs.webshop",
)
# Users are handed these and do not import them, so only the members that are meant for them are listed.
HANDED_OVER = {
    "craft.runs.folder.RunFolder": "path metrics last_checkpoint",
    "craft.lit_module.CraftModule": "trainer_arguments",
    "craft.episode.Group": "task episodes turns topic index",
    "craft.episode.Episode": "task turns reward success score ending feedback figures author answer state",
    "craft.episode.Turn": "prompt response action valid token_ids",
    "craft.methods.batch.ScoredTurn": "advantage imitation trust old_logp teacher_logp",
    "craft.methods.batch.Batch": "groups replayed episodes turns figures rho",
    "craft.envs.base.StepCount": "steps_done steps",
    "craft.envs.webshop.shop.Shop": "search score",
}


@dataclass(frozen=True)
class Entry:
    name: str
    signature: str
    """The arguments in brackets for what is called, the type for what is read, or nothing."""
    docstring: str
    members: Sequence["Entry"] = field(default=())


def _name(node: ast.stmt) -> str:
    target = node.targets[0] if isinstance(node, ast.Assign) else getattr(node, "target", node)
    return getattr(target, "name", None) or getattr(target, "id", "")


def _definitions(body: list[ast.stmt]) -> dict[str, tuple[ast.stmt, str]]:
    """From the source, as Python does not keep the docstring that follows an attribute."""
    found = {}
    for node, after in pairwise([*body, ast.Pass()]):
        holder = node if isinstance(node, ast.ClassDef | ast.FunctionDef) else ast.Module([after], [])
        if name := _name(node):
            found[name] = node, ast.get_docstring(holder) or ""
    return found


@cache
def _body(module: str) -> list[ast.stmt]:
    return ast.parse(inspect.getsource(importlib.import_module(module))).body


def _find(module: str, name: str) -> tuple[ast.stmt, str]:
    for node in _body(module):
        if isinstance(node, ast.ImportFrom) and name in (alias.name for alias in node.names):
            return _find(str(node.module), name)
    return _definitions(_body(module))[name]


def _arguments(function: ast.FunctionDef, typed: bool) -> str:
    arguments = deepcopy(function.args)
    arguments.args = [argument for argument in arguments.args if argument.arg != "self"]
    for node in ast.walk(arguments):
        if isinstance(node, ast.arg) and not typed:
            node.annotation = None
    text = ast.unparse(arguments)
    return f"({text.replace('=', ' = ') if typed else text})"


def _signature(node: ast.stmt) -> str:
    if isinstance(node, ast.AnnAssign):
        plain = isinstance(node.value, ast.Constant | ast.Tuple)
        return f": {ast.unparse(node.annotation)}" + (f" = {ast.unparse(node.value)}" if plain else "")
    if not isinstance(node, ast.FunctionDef):
        return ""
    returns = ast.unparse(node.returns) if node.returns else "None"
    if any(ast.unparse(decorator).endswith("property") for decorator in node.decorator_list):
        return f": {returns}"
    return f"{_arguments(node, typed=True)} -> {returns}"


def _members(node: ast.ClassDef, cls: type) -> list[str]:
    """Without those that a base class describes, and the fields that are config keys."""
    keys = getattr(cls, "__pydantic_fields__", ())
    own = (name for name in _definitions(node.body) if not name.startswith("_") and name not in keys)
    return [name for name in own if not any(hasattr(base, name) for base in cls.__bases__)]


def entry(module: str, name: str, only: Sequence[str] = ()) -> Entry:
    node, docstring = _find(module, name)
    if not isinstance(node, ast.ClassDef):
        return Entry(name, _signature(node), docstring)
    defined = _definitions(node.body)
    names = only or _members(node, getattr(importlib.import_module(module), name))
    members = [Entry(member, _signature(defined[member][0]), defined[member][1]) for member in names]
    constructor = None if only else defined.get("__init__", [None])[0]
    # A constructor's types are validators, which say less than the meanings of its keys.
    arguments = _arguments(constructor, typed=False) if isinstance(constructor, ast.FunctionDef) else ""
    return Entry(name, arguments, docstring, members)


def exported(module: str) -> Iterator[Entry]:
    own = [name for name in _definitions(_body(module)) if not name.startswith("_")]
    for name in getattr(importlib.import_module(module), "__all__", own):
        yield entry(module, name)


def handed_over() -> Iterator[Entry]:
    for path, members in HANDED_OVER.items():
        module, _, name = path.rpartition(".")
        yield entry(module, name, members.split())
