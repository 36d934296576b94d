"""The covariance of a fit's parameters, as one labelled matrix."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from msengine._types import Floats
from msengine.estimate._model import TransitionFit
from msengine.estimate._refits import Refits, needs_joint_refits, with_uncertainty
from msengine.estimate._results import Results

Label = tuple[str | None, str, str]


def covariance_table(results: Results) -> pd.DataFrame:
    blocks = [block for group in results.models for block in _blocks(results, group)]
    labels = [label for own, _ in blocks for label in own]
    # Separate fits are independent, unless clusters, sampling weights or imputations tie them.
    tied = needs_joint_refits(results) or _is_imputed(results)
    matrix, at = np.full((len(labels),) * 2, np.nan if tied else 0.0), 0
    for own, block in blocks:
        matrix[at : at + len(own), at : at + len(own)] = block
        at += len(own)
    index = pd.MultiIndex.from_frame(pd.DataFrame(labels, columns=["group", "transition", "term"]))
    index = index.droplevel("group") if None in results.models else index
    return pd.DataFrame(matrix, index, index)


def _blocks(results: Results, group: str | None) -> Iterator[tuple[list[Label], Floats]]:
    transitions, together = results.models[group].transitions, dict[str, list[int]]()
    for at, fitted in enumerate(transitions):
        key = fitted.fitted_with or fitted.name
        if _is_imputed(results):
            owner = fitted.details.get("parameter_of")
            key = fitted.name if owner is None else str(owner[0].item())
        together.setdefault(key, []).append(at)
    for key, members in together.items():
        given = [transitions[at].details.get("covariance") for at in members]
        square = next((m for m in given if m is not None and m.ndim == 2), None)
        if square is not None:
            terms = square[square.dims[0]].to_numpy().astype(str).tolist()
            # A fit to visits has one matrix for the whole model, and says whose each row is.
            owners = (transitions[at].details.get("parameter_of") for at in members)
            keys = next(
                (o.to_numpy().tolist() for o in owners if o is not None), [key] * len(terms)
            )
            labels = zip(keys, terms, strict=True)
            yield [(group, k, term.removeprefix(f"{k}: ")) for k, term in labels], square.to_numpy()
        elif own := [
            (group, transitions[at].name, t) for at in members for t in _terms(transitions[at])
        ]:
            draws = np.hstack(
                [_refitted(results, group, at, _terms(transitions[at])) for at in members]
            )
            yield own, pd.DataFrame(draws).cov().to_numpy()


def _is_imputed(results: Results) -> bool:
    return results.first.at_visits and results.first.loglik is None


def _terms(fitted: TransitionFit) -> list[str]:
    return [term for table in fitted.coefficients for term in table.terms]


def _refitted(results: Results, group: str | None, at: int, terms: Sequence[str]) -> Floats:
    """(refits, terms), with NaN where a term has no value."""
    results = with_uncertainty(results)
    if isinstance(refits := results.models[group].transitions[at].uncertainty, Refits):
        return refits.coefficients
    rows = []
    for models in results.bootstrap.replicates:
        tables = models[group].transitions[at].coefficients
        values = {
            t: v for table in tables for t, v in zip(table.terms, table.estimate, strict=True)
        }
        rows.append([values.get(term, np.nan) for term in terms])
    return np.array(rows or [[np.nan] * len(terms)], dtype=float)
