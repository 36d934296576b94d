"""A fit at the prompt and in a notebook."""

import pandas as pd

from msengine._notes import notebook_html
from msengine._text import listing
from msengine.estimate._results import Results


def as_text(results: Results) -> str:
    lines = [f"  {t.name}: {t.estimator or 'typed hazard'}" for t in results.first.transitions]
    groups = "" if None in results.models else f" by {results.spec.by} ({listing(results.models)})"
    return "\n".join([f"<msengine.Fit{groups}", *lines]) + ">"


def as_html(results: Results, coefficients: pd.DataFrame) -> str:
    rows = [
        {
            "group": group,
            "transition": t.name,
            "estimator": t.estimator or "typed",
            "clock": t.clock,
            "events": t.events,
        }
        for group, model in results.models.items()
        for t in model.transitions
    ]
    tables = pd.DataFrame(rows).dropna(axis=1), coefficients.dropna(axis=1, how="all")
    return notebook_html("msengine.Fit", tables, results.all_notes)
