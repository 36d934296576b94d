"""Tests of a formula's terms, each with all its columns: a factor's levels, or a spline's basis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from msengine._errors import MsengineError
from msengine._types import Floats
from msengine.estimate._background import fit_with_background
from msengine.estimate._dispatch import run_job
from msengine.estimate._model import TransitionFit
from msengine.estimate._plan import make_plan
from msengine.estimate._results import Results
from msengine.estimate._study import estimator_input
from msengine.history._transition_data import without_terms
from msengine.plugin._estimator import Estimator

ALL = "(all)"

Row = dict[str, Any]


@dataclass(frozen=True)
class _Regression:
    """The transitions that one call of an estimator fitted, with events, in one group."""

    group: str | None
    members: list[TransitionFit]

    @property
    def name(self) -> str:
        return ", ".join(fitted.name for fitted in self.members)

    @property
    def effects(self) -> dict[str, float]:
        """The coefficients that have Wald tests, by their names in the covariance."""
        names, found = self.parameters, {}
        apart = [name for name in names if " on " in name]
        for fitted in self.members:
            for table in fitted.coefficients:
                if table.standard_error is not None and table.p_value is None:
                    for term, value in zip(table.terms, table.estimate, strict=True):
                        own = (n for n in apart if fitted.name in _specific_to(n, term))
                        found[next(own, term)] = value
        return found

    @cached_property
    def parameters(self) -> list[str]:
        """The covariance's names. That of a fit to visits also has other regressions' rows."""
        square = self.members[0].details.get("covariance")
        if square is None or square.ndim != 2:
            return []
        names = square[square.dims[0]].to_numpy().astype(str).tolist()
        owners, own = self.members[0].details.get("parameter_of"), {t.name for t in self.members}
        if owners is None:
            return list(names)
        return [
            name.removeprefix(f"{owner}: ") if own & set(owner.split(", ")) else ""
            for name, owner in zip(names, owners.to_numpy().tolist(), strict=True)
        ]

    def positions(self, columns: list[str]) -> list[int]:
        """Of the effects of these columns, shared or specific to a transition, and in any tail."""
        moves = {fitted.name for fitted in self.members}
        return [
            at
            for at, name in enumerate(self.parameters)
            if name.removesuffix(" (tail)") in columns
            or (" on " in name and any(moves & _specific_to(name, c) for c in columns))
        ]

    def terms(self, outer_only: bool) -> dict[str, list[str]]:
        """Each term's columns. A term within an interaction is not among the outer ones."""
        design, found = self.members[0].design, dict[tuple[str, ...], list[str]]()
        exact = {frozenset(term): term for term in design.formula.terms}
        for column, parts in zip(design.terms, design.products, strict=True):
            used = frozenset(factor for factor, _ in parts)
            whole = exact.get(used) or min((t for t in exact.values() if used <= {*t}), key=len)
            found.setdefault(whole, []).append(column)
        interactions = [{*term} for term in found if len(term) > 1 and outer_only]
        return {
            ":".join(map(design.formula.spell, term)): columns
            for term, columns in found.items()
            if not any({*term} < other for other in interactions)
        }


def _specific_to(parameter: str, column: str) -> set[str]:
    """The transitions in a name such as `age on a -> c, b -> c`."""
    opening = f"{column} on "
    return set(parameter[len(opening) :].split(", ")) if parameter.startswith(opening) else set()


def term_table(results: Results, test: str) -> pd.DataFrame:
    if test not in ("wald", "likelihood_ratio"):
        raise MsengineError(f"the test is 'wald' or 'likelihood_ratio', not {test!r}.")
    return _table(results, _wald if test == "wald" else lambda one: _ratio(results, one))


def proportionality_table(results: Results) -> pd.DataFrame:
    return _table(results, _proportionality)


def _table(results: Results, tests: Callable[[_Regression], Iterator[Row]]) -> pd.DataFrame:
    rows = []
    for group, model in results.models.items():
        together: dict[str, list[TransitionFit]] = {}
        for fitted in model.transitions:
            if fitted.coefficients and fitted.design.terms:
                together.setdefault(_key(results, fitted), []).append(fitted)
        for members in together.values():
            one = _Regression(group, members)
            rows += [{"group": group, "transition": one.name} | row for row in tests(one)]
    columns = ["transition", "term", "statistic", "df", "p_value"]
    return pd.DataFrame(rows, columns=["group"] * (None not in results.models) + columns)


def _key(results: Results, fitted: TransitionFit) -> str:
    """Visits tie all the transitions together, but each key of the spec is a regression."""
    if not results.first.at_visits:
        return fitted.fitted_with or fitted.name
    owners = fitted.details["parameter_of"].to_numpy() if "parameter_of" in fitted.details else ()
    return next((str(o) for o in owners if fitted.name in str(o).split(", ")), fitted.name)


def _testable(one: _Regression) -> Iterator[tuple[str, list[str], list[int]]]:
    effects, names = one.effects, one.parameters
    if not effects:
        return
    for term, columns in one.terms(outer_only=True).items():
        if (at := one.positions(columns)) and all(names[k] in effects for k in at):
            yield term, columns, at


def _wald(one: _Regression) -> Iterator[Row]:
    effects, names = one.effects, one.parameters
    for term, _, at in _testable(one):
        covariance = one.members[0].details["covariance"].to_numpy()[np.ix_(at, at)]
        yield _quadratic(term, np.array([effects[names[k]] for k in at]), covariance)


def _ratio(results: Results, one: _Regression) -> Iterator[Row]:
    cohort, model = results.cohorts[one.group], results.models[one.group]
    if model.at_visits or cohort.is_complex_sample:
        raise MsengineError(
            "a likelihood ratio test needs exact times and independent subjects, without clusters "
            "or sampling weights. Use the Wald test."
        )
    details, first = one.members[0].details, model.graph.transitions.index(one.members[0].name)
    plan = make_plan(results.spec)
    job = next(job for job in plan.jobs if first in job.transitions)
    assert job.estimator is not None
    # A refit that chooses its change points or penalty anew is not nested in the fit.
    is_nested = type(job.estimator).family is not Estimator.family or "null_loglik" in details
    if job.tail or not is_nested:
        return
    data = replace(estimator_input(plan, job, model.designs[first], cohort), is_replicate=True)

    def loglik(without: list[str]) -> float:
        """Transitions that share something each repeat one value; others each have their own."""
        fit = partial(run_job, job, group=one.group, seed=model.seed)
        design = model.designs[first].without(without)
        estimates = fit_with_background(fit, job, design, without_terms(data, without))
        parts = [float(each.details["loglik"]) for each in estimates if "loglik" in each.details]
        return parts[0] if len(set(parts)) == 1 else sum(parts)

    terms = list(_testable(one)) if "loglik" in details else []
    whole = loglik([]) if terms else 0.0
    for term, columns, at in terms:
        yield _chi_square(term, max(2 * (whole - loglik(columns)), 0.0), len(at))


def _proportionality(one: _Regression) -> Iterator[Row]:
    details = one.members[0].details
    if "proportionality_score" not in details or not one.parameters:
        return
    score, covariance = (
        details[f"proportionality_{n}"].to_numpy() for n in ("score", "covariance")
    )
    sets = {term: one.positions(columns) for term, columns in one.terms(outer_only=False).items()}
    for term, at in (sets | {ALL: list(range(score.size))}).items():
        if at:
            yield _quadratic(term, score[at], covariance[np.ix_(at, at)])


def _quadratic(term: str, values: Floats, covariance: Floats) -> Row:
    """On the scale of correlations, so that the rank does not depend on the columns' units."""
    errors = np.sqrt(np.diag(covariance).clip(0))
    if not (np.isfinite(covariance).all() and errors.any()):
        return {"term": term, "df": values.size}
    errors[errors == 0] = 1
    correlation, z = covariance / np.outer(errors, errors), values / errors
    solution, _, rank, _ = np.linalg.lstsq(correlation, z, rcond=1e-12)
    return _chi_square(term, float(z @ solution), int(rank))


def _chi_square(term: str, statistic: float, df: int) -> Row:
    return {"term": term, "statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}
