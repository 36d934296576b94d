"""Evaluating one factor of a formula. A small interpreter does it, so no code is ever run."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from msengine._text import label, suggestion
from msengine._types import Floats
from msengine.files._cells import is_true_or_false, yes_or_no
from msengine.files._table import as_labels
from msengine.numerics._splines import natural_spline_basis

ENTRY_TIME, OFFSET = "entry_time", "offset"
MOST_BASIS_COLUMNS = 30
OFFSET_ALONE = "an offset is a term of its own, as in `age + offset(log(size))`."
_MOST_NODES = 200
_TRUTH = {"0": "False", "1": "True"}
_IN_R = {
    "factor": "Write C(...) for levels.",
    "as.factor": "Write C(...) for levels.",
    "strata": "Give strata to `cox` as `options: {strata: COLUMN}`.",
    "cluster": "Give clusters as `data.cluster`.",
}

Memory = dict[str, Any]

_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive},
    **{ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal},
}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    "I": np.positive,
    OFFSET: np.positive,
}


@dataclass(frozen=True)
class Levels:
    """A categorical factor, and the level asked for as the reference."""

    values: pd.Categorical
    reference: str | None = None


def _center(memory: Memory, x: Floats) -> Floats:
    return x - memory.setdefault("mean", float(x.mean()))


def _scale(memory: Memory, x: Floats) -> Floats:
    if "sd" not in memory:
        memory["sd"] = float(x.std(ddof=1)) or 1.0 if x.size > 1 else 1.0
    return _center(memory, x) / memory["sd"]


def _poly(memory: Memory, x: Floats, degree: float = 1) -> Floats:
    powers = np.vander(
        _scale(memory, x), _size(degree, 1, x, memory, "mixing") + 1, increasing=True
    )
    if "mixing" not in memory:
        triangle = np.linalg.qr(powers, mode="r")
        memory["mixing"] = (np.linalg.inv(triangle) * np.sign(np.diag(triangle))).tolist()
    return powers @ np.array(memory["mixing"])[:, 1:]


def _knots(
    memory: Memory, x: Floats, least: int, df: float | None, inner: Any, boundary: Any
) -> Floats:
    """All of them, the outer two included. A spline without inner ones has `least` columns."""
    if inner is not None:
        if df is not None:
            raise ValueError("takes `df` or `knots`, not both.")
        inner = np.sort(_numbers(inner))
        df = min(least + inner.size, MOST_BASIS_COLUMNS + 1)
    size = _size(3 if df is None else df, least, x, memory, "knots")
    if "knots" not in memory:
        ends = np.array([x.min(), x.max()]) if boundary is None else np.sort(_numbers(boundary))
        if ends.size != 2 or not (within := x[(x >= ends[0]) & (x <= ends[1])]).size:
            raise ValueError("needs two boundary knots, with some of the values between them.")
        if inner is None:
            inner = np.quantile(within, np.linspace(0, 1, size - least + 2)[1:-1])
        elif (np.diff(np.r_[ends[0], inner, ends[1]]) <= 0).any():
            raise ValueError(
                f"needs distinct knots between {ends[0]:g} and {ends[1]:g}. Move them, or give "
                "`boundary=[low, high]`."
            )
        memory["knots"] = np.r_[ends[0], inner, ends[1]].tolist()
    if (np.diff(memory["knots"]) <= 0).any():
        raise ValueError("has too few distinct values for a spline this flexible. Lower `df`.")
    return np.array(memory["knots"])


def _numbers(given: Any) -> Floats:
    values = given if isinstance(given, tuple) else (given,)
    if not all(isinstance(value, float) and np.isfinite(value) for value in values):
        raise ValueError("takes its knots as numbers, as in knots=[50, 65].")
    return np.array(values)


def _log(x: Floats, base: Any) -> Floats:
    if not (isinstance(base, float) and 0 < base < np.inf and base != 1):
        raise ValueError("takes as its base a number above 0, other than 1.")
    return np.log(x) / np.log(base)


def _ns(
    memory: Memory, x: Floats, df: float | None = None, *, knots: Any = None, boundary: Any = None
) -> Floats:
    return natural_spline_basis(x, _knots(memory, x, 1, df, knots, boundary))


def _bs(
    memory: Memory, x: Floats, df: float | None = None, *, knots: Any = None, boundary: Any = None
) -> Floats:
    from scipy.interpolate import BSpline

    padded = np.pad(_knots(memory, x, 3, df, knots, boundary), 3, mode="edge")
    return BSpline(padded, np.eye(padded.size - 4)[:, 1:], 3)(x)


def _size(asked: float, least: int, x: Floats, memory: Memory, learnt: str) -> int:
    if np.ndim(asked) or asked != int(asked) or not least <= asked <= MOST_BASIS_COLUMNS:
        raise ValueError(f"takes a whole number from {least} to {MOST_BASIS_COLUMNS}.")
    if learnt not in memory and not (np.isfinite(x).all() and np.unique(x).size > asked):
        raise ValueError("needs finite values, and more distinct ones than it has columns.")
    return int(asked)


_LEARNING: dict[str, Callable[..., Floats]] = {
    "center": _center,
    "scale": _scale,
    "poly": _poly,
    "ns": _ns,
    "bs": _bs,
}
FUNCTIONS = (*_ELEMENTWISE, *_LEARNING, "C", "c", ENTRY_TIME)
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.Load, *_OPERATORS)


@lru_cache(maxsize=1024)
def check_expression(factor: str) -> ast.expr:
    """The syntax tree of a factor, which holds only columns, operators and listed functions."""
    try:
        # In a formula, ^ is a power.
        tree = ast.parse(_powers(factor), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError("this is not a formula. Check its brackets and commas.") from None
    nodes = list(ast.walk(tree))
    if len(nodes) > _MOST_NODES:
        raise ValueError("a term is too long. Make it a column of the data.")
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    for function in called:
        if (name := ast.unparse(function)) not in FUNCTIONS:
            hint = _IN_R.get(name) or suggestion(name.removeprefix("np."), FUNCTIONS)
            raise ValueError(f"'{name}' is not one of the functions a formula may use. {hint}")
        if name == OFFSET and function is not getattr(tree, "func", None):
            raise ValueError(OFFSET_ALONE)
    for node in nodes:
        column = isinstance(node, ast.Name) and node.id[0] == "v" and node.id[1:].isdigit()
        constant = isinstance(node, ast.Constant) and isinstance(node.value, str | int | float)
        if not (column or constant or node in called or isinstance(node, _SYNTAX)):
            raise ValueError("a formula has only columns, numbers, operators and its functions.")
        if isinstance(node, ast.Compare) and any(map(_is_logical, [node.left, *node.comparators])):
            # R and Python read `a > 1 & b > 2` differently.
            raise ValueError("with & or |, bracket each comparison, as in I((a > 1) & (b > 2)).")
    if not any(isinstance(node, ast.Name) for node in nodes):
        raise ValueError(f"'{factor}' is not a column. A name that is a number needs `backticks`.")
    return tree


def is_offset(factor: str) -> bool:
    return factor.startswith(f"{OFFSET}(")


def _is_logical(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _is_condition(node: ast.expr) -> bool:
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "I":
        return _is_condition(node.args[0])
    return isinstance(node, ast.Compare) or _is_logical(node)


def _powers(factor: str) -> str:
    return re.sub(r"""('[^']*'|"[^"]*")|\^""", lambda found: found[1] or "**", factor)


def evaluate(factor: str, values: Mapping[str, Any], memory: Memory) -> Floats | Levels:
    """A factor's values from those of `v0`, `v1`, ... and the entry time.

    Functions that learn from the data, such as `scale`, keep what they learnt in `memory`.
    """
    if factor in values:
        result = values[factor]
    else:
        try:
            with np.errstate(all="ignore"):
                result = _visit(tree := check_expression(factor), values, memory)
            if _is_condition(tree) and np.ndim(result) == 1:
                # As in R: in an interaction, those for whom it is false get a slope too.
                result = _as_levels(result).values.rename_categories(_TRUTH)
        except (TypeError, OverflowError):
            raise ValueError("has the wrong arguments, or does arithmetic on text.") from None
    if isinstance(result, pd.Categorical):
        return Levels(result)
    if isinstance(result, tuple):
        raise ValueError("only lists a spline's knots. Write C(...) for levels.")
    if not isinstance(result, Levels) and np.ndim(result) == 0:
        raise ValueError("does not depend on any column.")
    return result


def _visit(node: ast.expr, values: Mapping[str, Any], memory: Memory) -> Any:
    def visit(child: ast.expr) -> Any:
        return _visit(child, values, memory)

    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else np.float64(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.Name):
        return values[node.id]
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS[type(node.op)](_number(visit(node.operand)))
    if isinstance(node, ast.BinOp):
        return _compute(node.op, visit(node.left), visit(node.right))
    if isinstance(node, ast.Compare):
        sides = [visit(side) for side in (node.left, *node.comparators)]
        return np.prod(
            [_compute(op, *sides[at : at + 2]) for at, op in enumerate(node.ops)], axis=0
        )
    assert isinstance(node, ast.Call)
    name, arguments = ast.unparse(node.func), [visit(argument) for argument in node.args]
    keywords = {str(keyword.arg): visit(keyword.value) for keyword in node.keywords}
    if name == "C":
        return _as_levels(*arguments, **keywords)
    if name == ENTRY_TIME and not arguments and not keywords:
        return values[ENTRY_TIME]
    if name == "c" and not keywords:
        return tuple(arguments)
    if name == "log" and arguments and len(arguments) + len(keywords) == 2:
        return _log(_number(arguments[0]), *arguments[1:], **keywords)
    if name in _ELEMENTWISE and len(arguments) == 1 and not keywords:
        return _ELEMENTWISE[name](_number(arguments[0]))
    if name in _LEARNING and arguments and np.ndim(_number(arguments[0])) == 1:
        learnt = memory.setdefault(ast.unparse(node), {})
        return _LEARNING[name](learnt, *map(_number, arguments), **keywords)
    raise TypeError


def _compute(operator: ast.AST, left: Any, right: Any) -> Floats:
    equality = isinstance(operator, ast.Eq | ast.NotEq)
    if equality and isinstance(right, pd.Categorical):
        left, right = right, left
    if equality and isinstance(left, pd.Categorical):
        if is_true_or_false(left.categories):
            return _compute(operator, _number(left), _truth(right))
        if label(right) not in left.categories:
            raise ValueError(f"has no level '{label(right)}'. {suggestion(right, left.categories)}")
        left, right = left.codes, left.categories.get_loc(label(right))
        return _OPERATORS[type(operator)](left, right).astype(float)
    left, right = _number(left), _number(right)
    result = np.asarray(_OPERATORS[type(operator)](left, right), dtype=float)
    return np.where(np.isnan(left) | np.isnan(right), np.nan, result)


def _number(value: Any) -> Any:
    if isinstance(value, pd.Categorical) and is_true_or_false(value.categories):
        return np.array([*map(yes_or_no, value.categories)])[value.codes]
    if isinstance(value, str | tuple | pd.Categorical | Levels) or np.ndim(value) > 1:
        raise TypeError
    return value


def _truth(value: Any) -> Any:
    return yes_or_no(value) if isinstance(value, str) and is_true_or_false([value]) else value


def _as_levels(values: Any, ref: Any = None) -> Levels:
    if not isinstance(values, pd.Categorical):
        if np.ndim(_number(values)) != 1:
            raise TypeError
        if not np.isfinite(values).all():
            raise ValueError("has values that are not finite.")
    return Levels(as_labels(values), None if ref is None else label(ref))
