"""Parsing a formula. Formulaic does the algebra of terms; it is never asked to evaluate one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from msengine.formula._expression import ENTRY_TIME, OFFSET_ALONE, check_expression, is_offset

MOST_TERMS = 2_000
_MOST_CHARACTERS_WITH_OPERATORS = 20_000

_NAME = r"[\w.]+(?: +[\w.]+)*"
_TOKEN = re.compile(
    r"""(?P<text>'[^']*'|"[^"]*")"""
    r"|`(?P<quoted>[^`]*)`"
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.]| +\w))"
    rf"|(?P<name>{_NAME})(?P<syntax>\s*(?:\(|=(?!=)))?"
)
_ALIAS = re.compile(r"""('[^']*'|"[^"]*")|\bv(\d+)\b""")
_LIST = re.compile(r"""('[^']*'|"[^"]*")|=\s*\[([^\]\[]*)\]""")
_PLAIN_SUM = re.compile(r"v\d+(?:[+-]v\d+)*")


@dataclass(frozen=True)
class Formula:
    """Terms as products of factors. In a factor, `v3` stands for ``columns[3]``."""

    columns: tuple[str, ...] = ()
    terms: tuple[tuple[str, ...], ...] = ()

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def uses_entry_time(self) -> bool:
        return any(f"{ENTRY_TIME}(" in factor for factor in self.factors)

    def used_columns(self) -> dict[str, bool]:
        """The columns in the terms, and whether the formula asks for each as levels."""
        used: dict[str, bool] = {}
        for factor in self.factors:
            for _, position in _ALIAS.findall(factor):
                if position:
                    column = self.columns[int(position)]
                    as_levels = bool(re.search(rf"\bC\(v{position}\b", factor))
                    used[column] = used.get(column, False) or as_levels
        return used

    def spell(self, factor: str) -> str:
        """A factor with the columns' real names."""
        return _ALIAS.sub(lambda found: found[1] or self.columns[int(found[2])], factor)


def has_dot(text: str) -> bool:
    """Whether a formula uses `.` for all the other columns."""
    return any(found["name"] == "." for found in _TOKEN.finditer(text))


def parse_formula(text: str | None, others: Sequence[str] = ()) -> Formula:
    """Raises `ValueError` for anything but columns, operators and the listed functions."""
    columns: dict[str, str] = {}

    def alias(column: str) -> str:
        return columns.setdefault(column, f"v{len(columns)}")

    def replace(found: re.Match[str]) -> str:
        if found["name"] == ".":
            return "(" + "+".join(map(alias, others)) + ")"
        if found["name"] == "Boundary.knots" and found["syntax"]:  # R's name
            return "boundary" + found["syntax"]
        if found["text"] or found["number"] or found["syntax"]:
            return found[0]
        return alias(found["name"] or found["quoted"])

    aliased = _TOKEN.sub(replace, (text or "1").strip().removeprefix("~"))
    # In a column's name, square brackets are kept for its level or basis function.
    aliased = _LIST.sub(lambda found: found[1] or f"=c({found[2]})", aliased)
    terms = _plain_terms(aliased)
    if terms is None:
        terms = _formulaic_terms(aliased)
    return Formula(tuple(columns), tuple(terms))


def _plain_terms(aliased: str) -> list[tuple[str, ...]] | None:
    """Sums of columns skip formulaic, whose parser takes seconds over thousands of terms."""
    compact = re.sub(
        r"(?:^|(?<=\+))\((v\d+(?:\+v\d+)*)\)(?=[+-]|$)", r"\1", "".join(aliased.split())
    )
    if compact == "1":
        return []
    if not _PLAIN_SUM.fullmatch(compact):
        return None
    terms: dict[str, None] = {}
    for sign, name in re.findall(r"([+-]?)(v\d+)", compact):
        if sign == "-":
            terms.pop(name, None)
        else:
            terms[name] = None
    return [(name,) for name in terms]


def _formulaic_terms(aliased: str) -> list[tuple[str, ...]]:
    import formulaic

    bare = re.sub(r"""'[^']*'|"[^"]*\"""", "", aliased)
    if "~" in bare:
        raise ValueError("give the covariates only; the outcome comes from `data`.")
    _refuse_explosion(bare)
    try:
        parsed = formulaic.Formula(aliased)
        terms = [tuple(factor.expr for factor in term.factors) for term in parsed]
    except Exception:  # formulaic raises several kinds, and quotes the aliases in them
        raise ValueError(
            "this is not a formula. Join columns with + or *, close every bracket, and put "
            "names that have symbols in `backticks`."
        ) from None
    if ("1",) not in terms:
        raise ValueError("the baseline hazard is the intercept and stays. Remove the -1 or 0.")
    terms.remove(("1",))
    for factor in {factor for term in terms for factor in term}:
        check_expression(factor)
    if any(len(term) > 1 and any(map(is_offset, term)) for term in terms):
        raise ValueError(OFFSET_ALONE)
    return terms


def _refuse_explosion(bare: str) -> None:
    """Bound the number of terms before formulaic multiplies them out."""
    too_large = ValueError(f"a formula that is not a plain sum has at most {MOST_TERMS:,} terms.")
    if len(bare) > _MOST_CHARACTERS_WITH_OPERATORS:
        raise too_large
    text = re.sub(r"\{[^{}]*\}", "x", bare)
    for _ in range(20):
        text = re.sub(r"\w+\s*\([^()]*\)", "x", text)
        text = re.sub(r"(?<![\w\s])\s*\(([^()]*)\)", lambda found: f"#{_bound(found[1])}", text)
    if _bound(text) > MOST_TERMS:
        raise too_large


def _bound(flat: str) -> int:
    """At most how many terms a formula without brackets has; `#k` is a bracket with k terms."""
    total = 0
    for summand in re.split(r"[+-]", flat):
        product = 1
        for part in re.split(r"(?<!\*)\*(?!\*)|/", summand):
            size = 1
            for atom in part.split(":"):
                base, *powers = re.split(r"\^|\*\*", atom)
                count = int(base.strip()[1:12]) if re.fullmatch(r"\s*#\d+\s*", base) else 1
                for power in powers:
                    degree = int(power) if re.fullmatch(r"\s*\d{1,2}\s*", power) else 99
                    count = min(max(count**degree, degree), 10 * MOST_TERMS)
                size *= count
            product = min(product * (size + 1), 10 * MOST_TERMS)
        total += product - 1
    return total
