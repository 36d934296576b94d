"""Going on without a term that cannot be estimated in one place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from msengine._errors import FitError
from msengine._notes import Note
from msengine._text import listing
from msengine.formula._design import Design
from msengine.history._transition_data import TransitionData, without_terms
from msengine.plugin._estimator import Estimate

LEFT_OUT = "left_out"


@dataclass(frozen=True)
class Reduced:
    """Estimates on the terms that remain, and a warning if some do not."""

    estimates: Sequence[Estimate]
    design: Design
    data: TransitionData | None
    notes: Sequence[Note] = ()


def fit_estimable(
    fit: Callable[[TransitionData], Sequence[Estimate]],
    design: Design,
    data: TransitionData,
    only_levels: bool,
) -> Reduced:
    """Leave out the terms that `fit` blames until it succeeds; else raise its first error."""
    first, left_out = None, list[str]()
    while True:
        try:
            estimates = fit(data)
        except FitError as problem:
            first = first or problem
            blamed = [term for term in problem.terms if term in data.terms]
            if not (
                blamed := [term for term in blamed if not only_levels or design.is_level(term)]
            ):
                raise first from None
            terms = _without_events(data, blamed) or blamed[:1]
            design, data = design.without(terms), without_terms(data, terms)
            left_out += terms
        else:
            return Reduced(estimates, design, data, [_warning(left_out)] if left_out else [])


def _without_events(data: TransitionData, terms: list[str]) -> list[str]:
    """Levels without any event go together, which spares a refit for each."""
    data = data.with_time_zero()
    columns = {term: data.x[:, data.terms.index(term)] for term in terms}
    return [term for term, x in columns.items() if not x[data.event].any() and x.min() == 0]


def _warning(terms: list[str]) -> Note:
    text = (
        f"left out {listing(map(repr, terms))}, which cannot be estimated here (constant, collinear, "
        "or a level without events). Predictions give it no effect, which is not evidence of none. "
        "Merge rare levels, or remove it from the `formula`."
    )
    return Note(text, True, LEFT_OUT)
