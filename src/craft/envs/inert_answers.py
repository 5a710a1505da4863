"""Some of reasoning-gym's scorers run an answer as Python. They get only literals and plain arithmetic."""

import ast
import inspect
import math
import re
import warnings
from collections.abc import Callable
from typing import Any

Scorer = Callable[[str | None, dict[str, Any]], float]

_UNREADABLE = "?"
"""In place of an answer that could run, so that it earns what the scorer pays for nonsense."""
_FUNCTIONS = re.compile(r"a?(sin|cos|tan|cot|sec|csc)h?|log|ln|sqrt|cbrt|Abs|abs|Rational|Integral")


def guarded_scorer(generator: Any) -> Scorer:
    source = inspect.getsource(generator.score_answer)
    if re.search(r"\b(parse_expr|sympify)\(", source):
        is_inert = _is_arithmetic
    elif re.search(r"\b(eval|exec)\(", source):
        is_inert = _is_no_program
    else:
        return generator.score_answer

    def score(answer: str | None, entry: dict[str, Any]) -> float:
        if answer is not None and answer != entry["answer"]:
            answer = answer.strip() if is_inert(answer.strip()) else _UNREADABLE
        return generator.score_answer(answer, entry)

    return score


def _parsed(answer: str) -> ast.expr:
    with warnings.catch_warnings(action="ignore"):
        return ast.parse(answer, mode="eval").body


def _is_no_program(answer: str) -> bool:
    """A literal, or text such as a board, which Python cannot read."""
    try:
        ast.literal_eval(_parsed(answer))
    except SyntaxError:
        return True
    except (ValueError, TypeError, MemoryError, RecursionError):
        return False
    return True


def _is_arithmetic(answer: str) -> bool:
    try:
        return math.isfinite(_size(_parsed(answer)))
    except (SyntaxError, ValueError, OverflowError, MemoryError, RecursionError):
        return False


def _size(node: ast.expr) -> float:
    """A rough bound on the value, which overflows where sympy would never finish, as for `9**9**9**9`."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return max(float(number), 1 / number) if number else 1.0
        case ast.Name():
            return 1.0
        case ast.UnaryOp(ast.UAdd() | ast.USub(), operand):
            return _size(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return _size(left) + _size(right)
        case ast.BinOp(left, ast.Mult() | ast.Div() | ast.FloorDiv() | ast.Mod(), right):
            return _size(left) * _size(right)
        case ast.BinOp(left, ast.Pow(), right):
            return max(_size(left), 2.0) ** _size(right)
        case ast.Call(ast.Name("exp" | "sinh" | "cosh"), [exponent], []):
            return math.exp(_size(exponent))
        case ast.Call(ast.Name(name), arguments, []) if _FUNCTIONS.fullmatch(name):
            return math.prod(map(_size, arguments))
    raise ValueError("It is not arithmetic.")
