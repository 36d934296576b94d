"""The result of a cross-validation."""

from dataclasses import dataclass

import pandas as pd
import xarray as xr

from msengine._notes import Note, notebook_html
from msengine._text import counted
from msengine.plugin._wording import number

_SHOWN = {
    "brier": "Brier",
    "null_brier": "No covariates",
    "scaled_brier": "Scaled Brier",
    "concordance": "Concordance",
    "auc": "AUC",
    "predicted": "Predicted",
    "observed": "Observed",
    "calibration_slope": "Slope",
}


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Held-out scores, as `msengine.validate` gives them.

    For an endpoint, what is predicted is to have reached it by a time; for a state, to be in it.

    Attributes
    ----------
    scores
        A row per (`kind`, `name`, `time`, `measure`): `estimate`, `standard_error`, `lower`, `upper`,
        the `subjects` scored, and the `cases` seen among them. The measures are `brier`,
        `null_brier` (without covariates or groups), `scaled_brier` (1 less their ratio),
        `concordance`, `auc`, the means `predicted` and `observed`, and `calibration_slope`.
    calibration
        A row per (`kind`, `name`, `time`) and bin of like predictions: `subjects`, `predicted`, and
        `observed` with its `standard_error`, `lower` and `upper`.
    predictions
        The held-out `survival` (subject, time, endpoint) and `occupation` (subject, time, state),
        with each subject's `fold`, `row` in the data, and any `id` and `group`.
    folds, start, level
        As in the call.
    notes
        What the data rules did, who is not scored, and the warnings of the folds' fits.
    repeats
        The states whose scores say what an endpoint's do. Summaries and plots leave them out.
    """

    scores: pd.DataFrame
    calibration: pd.DataFrame
    predictions: xr.Dataset
    folds: int
    start: float
    level: float
    notes: tuple[Note, ...]
    repeats: tuple[str, ...]

    def __repr__(self) -> str:
        tables = (
            f"{name}\n{table.to_string(index=False)}" for name, table in summaries(self).items()
        )
        return "\n\n".join([heading(self), *tables])

    def _repr_html_(self) -> str:
        return notebook_html(heading(self), summaries(self).values(), self.notes)


def heading(validation: Validation) -> str:
    subjects = counted(validation.predictions.sizes["subject"], "subject")
    return f"{subjects} in {validation.folds} folds, predicted from time {validation.start:g}"


def without_repeats(validation: Validation, table: pd.DataFrame) -> pd.DataFrame:
    """With a column `outcome` that says in words what is predicted."""
    is_state = table["kind"] == "state"
    words = ("in " + table["name"]).where(is_state, "end of " + table["name"])
    return table.assign(outcome=words)[~(is_state & table["name"].isin(validation.repeats))]


def summaries(validation: Validation) -> dict[str, pd.DataFrame]:
    """Tables of text, by their titles."""
    rows: dict[tuple[str, str, float], dict[str, str]] = {}
    for row in without_repeats(validation, validation.scores).to_dict("records"):
        about = {"Outcome": row["outcome"], "Time": number(row["time"], 4)}
        cells = rows.setdefault((row["kind"], row["name"], row["time"]), about)
        digits = 2 if row["measure"] == "calibration_slope" else 3
        estimate, lower, upper = (
            f"{row[key]:z.{digits}f}" for key in ("estimate", "lower", "upper")
        )
        bare = pd.isna(row["lower"]) or row["measure"] == "null_brier"
        text = estimate if bare else f"{estimate} ({lower} to {upper})"
        cells[_SHOWN[row["measure"]]] = "" if pd.isna(row["estimate"]) else text
        cells["Cases"] = f"{row['cases']:,}"
    columns = ["Outcome", "Time", "Cases", *_SHOWN.values()]
    table, coverage = (
        pd.DataFrame(rows.values(), columns=columns),
        f"{validation.level * 100:g}% CI",
    )
    return {
        f"Accuracy ({coverage})": table[columns[:6]],
        f"Discrimination ({coverage})": table[columns[:2] + columns[6:8]],
        f"Calibration ({coverage})": table[columns[:2] + columns[8:]],
    }
