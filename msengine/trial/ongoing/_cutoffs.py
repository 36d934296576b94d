"""Which of a trial's planned cuts a user's cut-offs stand for."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from msengine._errors import MsengineError
from msengine._text import counted, label, listing, suggestion
from msengine.trial.design._design import TrialDesign


def match_cutoffs(design: TrialDesign, cutoffs: Any) -> dict[int, Any]:
    """By position among the design's cuts, in the order given."""
    given = (
        _by_name(design, cutoffs) if isinstance(cutoffs, Mapping) else _in_order(design, cutoffs)
    )
    if not given:
        raise MsengineError("cutoffs: give at least one.")
    for earlier, later in orderings(design):
        if later in given and earlier not in given:
            raise MsengineError(
                f"cutoffs: '{design.cuts[later].name}' comes after '{design.cuts[earlier].name}'. "
                "Give that one too, or take it out of the trial spec if it was not held."
            )
    return given


def orderings(design: TrialDesign) -> set[tuple[int, int]]:
    """The pairs of cuts of which the first must come before the second."""
    pairs = {pair for analysis in design.analyses.values() for pair in pairwise(analysis.cuts)}
    return pairs | {(earlier, at) for at, cut in enumerate(design.cuts) for earlier in cut.after}


def _each(values: Any) -> list[Any]:
    if getattr(values, "ndim", None) == 0:
        return [np.asarray(values)[()]]
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def _in_order(design: TrialDesign, cutoffs: Any) -> dict[int, Any]:
    values, pairs, given = _each(cutoffs), orderings(design), {}
    if len(values) > len(design.cuts):
        planned = counted(len(design.cuts), "cut")
        raise MsengineError(f"cutoffs: the trial has {planned}, not {len(values)}. Add the others.")
    left = set(range(len(design.cuts)))
    for value in values:
        ready = [at for at in sorted(left) if not any((other, at) in pairs for other in left)]
        if len(ready) != 1:
            names = [f"'{design.cuts[at].name}'" for at in ready or sorted(left)]
            raise MsengineError(
                f"cutoffs: {value} could be any of {listing(names)}. Name the cut, or the analysis "
                "whose look it is."
            )
        given[ready[0]] = value
        left.remove(ready[0])
    return given


def _by_name(design: TrialDesign, cutoffs: Mapping[Any, Any]) -> dict[int, Any]:
    """A cut's name takes one cut-off, and an analysis's one for each of its looks so far."""
    known = {name: analysis.cuts for name, analysis in design.analyses.items()}
    known |= {cut.name: (at,) for at, cut in enumerate(design.cuts)}
    given: dict[int, Any] = {}
    for key, values in cutoffs.items():
        if (name := label(key)) not in known:
            raise MsengineError(
                f"cutoffs: '{name}' is no cut or analysis. {suggestion(name, known)}"
            )
        if len(own := _each(values)) > len(known[name]):
            raise MsengineError(f"cutoffs: '{name}' takes at most {len(known[name])}. Remove some.")
        for at, value in zip(known[name], own, strict=False):
            if given.setdefault(at, value) != value:
                raise MsengineError(f"cutoffs: '{design.cuts[at].name}' has two. Keep one.")
    return given
