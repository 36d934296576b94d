"""Fit a case, ask the questions, and judge each answer: right, refused, warned of, or wrong."""

import tempfile
import warnings
import zlib
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import msengine as ms
from known_truth.cases import TIME_RATIOS
from known_truth.process import UNIT, Process
from known_truth.questions import (
    ABOUT_SUBJECTS,
    ABOUT_THE_FIT,
    AS_RECORDED,
    Group,
    Study,
    model_spec,
)

# In standard errors. Chance exceeds it once in 1.7 million comparisons.
LIMIT = 5.0
# By its rule, what a warning is about. No other excuses anything. The truth is in the estimator's
# family, so a gap from Kaplan-Meier is itself a fault, unless rounding has led a search astray.
EXCUSES = {
    "changing_covariates": lambda case, question, whom: (
        case.covariates == "changing" and whom == "mean"
    ),
    "gap": lambda case, question, whom: (
        case.estimator == "aft_changepoint" and case.ties != "none" and "hazard" in question
    ),
    # Rounding up stretches short times most, which shrinks effects on the scale of log time.
    "heaped": lambda case, question, whom: (
        case.family in TIME_RATIOS and case.ties != "none" and question == "coefficients"
    ),
    "before_first_entry": lambda case, question, whom: question == "cumulative_hazard",
}
# Estimators with no one risk score per subject, which a model file without data would keep.
_NO_SCORE = {"aalen", "tv_cox", "tv_aalen", "event_specific_aalen", "time_lag"}


class Verdict(NamedTuple):
    question: str
    whom: str
    outcome: str
    distance: float = np.nan  # the largest, in standard errors
    detail: str = ""

    def __str__(self):
        return f"{self.question}({self.whom}): {self.detail}"


def judge(case, size, seed, turn=None, spec=None):
    """The verdicts on a case with `size` subjects in each group.

    With a `turn`, each question is asked about one kind of subjects only, the next in the next turn.
    """
    rng = np.random.default_rng([seed, zlib.crc32(str(case).encode())])
    names = "ab" if case.groups == "two" else "a"
    study = Study(case, [Group(Process(case, name, rng), size) for name in names])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MsengineWarning)
        try:
            given = {"intervals": False} | (spec or model_spec(case))
            study.fit = _reopened(ms.fit(given, study.data), case.saved)
        except ms.MsengineError as problem:
            fair = any(words in str(problem) for words in case.refusals)
            return [Verdict("fit", "", "refused" if fair else "wrong", detail=str(problem))]
        if case.refusals:
            return [Verdict("fit", "", "wrong", detail="not refused: take it out of REFUSED")]
        verdicts, everyone = [], list(study.whom)
        for at, (name, ask) in enumerate(ABOUT_SUBJECTS.items()):
            for whom in everyone if turn is None else [everyone[(at + turn) % len(everyone)]]:
                verdicts.append(_verdict(study, name, whom, partial(ask, study, whom)))
        for name, ask in ABOUT_THE_FIT.items():
            if case.seen == "exact" or name not in AS_RECORDED:
                verdicts.append(_verdict(study, name, "", partial(ask, study)))
        # Whole weights pass for copies, so the check takes these cohorts for larger than they are.
        if case.seen != "exact" and case.weights != "whole":
            alarms = [str(note) for note in study.fit.notes if note.rule == "gap"]
            verdicts.append(
                Verdict("gap", "", "wrong" if alarms else "right", 0.0, "".join(alarms))
            )
    return [verdict for verdict in verdicts if verdict]


def _reopened(fit, saved):
    if saved == "no":
        return fit
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "model.msengine", include_data=saved == "with_data")
        return ms.load(Path(folder) / "model.msengine")


def _verdict(study, question, whom, ask):
    # For a later state, that remark becomes a warning in the predictions that rest on it.
    study.warned = {n.rule for n in study.fit.notes if n.warning or n.rule == "before_first_entry"}
    try:
        parts = [np.reshape(np.broadcast_arrays(*part), (3, -1)) for part in ask()]
    except ms.MsengineError as problem:
        fair = _needs_the_data(study.case, question, whom) and "include_data" in str(problem)
        return Verdict(question, whom, "refused" if fair else "wrong", detail=str(problem))
    except Exception as problem:  # so that one crash does not hide a study's other verdicts
        return Verdict(question, whom, "wrong", detail=repr(problem))
    if not parts:
        return None
    answer, truth, error = np.concatenate(parts, axis=1)
    # Rounding up moves each time by half a unit on average, and the rates are about 1.
    slack = 0.0 if study.case.ties == "none" else UNIT / 2 * np.maximum(np.abs(truth), 1)
    distances = np.maximum(np.abs(answer - truth) - slack, 0) / np.maximum(error, 1e-9)
    at = np.argmax(distances)  # a NaN comes first, and is not within the limit
    detail = (
        f"{answer[at]:.3f} for {truth[at]:.3f}, with standard error {error[at]:.3f} (value {at})"
    )
    excused = any(EXCUSES[rule](study.case, question, whom) for rule in study.warned & set(EXCUSES))
    outcome = "right" if distances[at] <= LIMIT else "warned" if excused else "wrong"
    return Verdict(question, whom, outcome, distances[at], detail)


def _needs_the_data(case, question, whom):
    if case.saved != "without_data":
        return False
    if whom in ("mean", "first_values"):
        return bool(case.columns) and case.estimator in _NO_SCORE
    return question in ("kaplan_meier", "aalen_johansen", "landmark", "contrast_of_treatments")
