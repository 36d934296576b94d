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
    first, left_out, pooled = None, list[str](), list[Note]()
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
            terms = _without_events(data, blamed)
            if not terms and (found := _pool_reference(design, data, blamed)):
                terms, pooled = [found[0]], [*pooled, found[1]]
            else:
                terms = terms or blamed[:1]
                left_out += terms
            design, data = design.without(terms), without_terms(data, terms)
        else:
            notes = [_warning(left_out)] if left_out else []
            return Reduced(estimates, design, data, notes + pooled)


def _pool_reference(
    design: Design, data: TransitionData, blamed: list[str]
) -> tuple[str, Note] | None:
    """A reference level without events has no term to leave out, so it joins the level most like it."""
    time_at_risk = data.weights * (data.stop - data.start)
    with_zero = data.with_time_zero()
    for factor, (reference, *_) in design.levels.items():
        levels = design.main_effects(factor)
        columns = [data.terms.index(term) for term in levels]
        in_reference = ~with_zero.x[:, columns].any(axis=1)
        if (
            levels.keys() & blamed
            and in_reference.any()
            and not with_zero.event[in_reference].any()
        ):
            events = (with_zero.weights * with_zero.event) @ with_zero.x[:, columns]
            rates = events / (time_at_risk @ data.x[:, columns]).clip(1e-12)
            term = list(levels)[rates.argmin()]
            text = (
                f"the reference level '{reference}' of '{design.formula.spell(factor)}' has no events "
                f"here, so it is pooled with '{levels[term]}', the level with the lowest rate, and "
                f"'{term}' is left out. Ratios are against the two together, and the hazard is too "
                f"high for '{reference}' and too low for '{levels[term]}'. Merge levels as you see fit, "
                "or leave that one out with `data.where`."
            )
            return term, Note(text, True, LEFT_OUT)
    return None


def _without_events(data: TransitionData, terms: list[str]) -> list[str]:
    """Levels without any event go together, which spares a refit for each."""
    data = data.with_time_zero()
    columns = {term: data.x[:, data.terms.index(term)] for term in terms}
    return [term for term, x in columns.items() if not x[data.event].any() and x.min() == 0]


def _warning(terms: list[str]) -> Note:
    text = (
        f"left out {listing(map(repr, terms))}, which cannot be estimated here (constant, collinear, "
        "or a level without events). Predictions give it no effect, which is not evidence of none; "
        "a level is pooled with the reference. Merge rare levels, or remove it from the `formula`."
    )
    return Note(text, True, LEFT_OUT)
