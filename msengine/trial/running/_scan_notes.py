"""Whether the wait for a scan is counted once: by the fitted hazards, or by the trial."""

from collections.abc import Iterator

import numpy as np

from msengine._notes import Note
from msengine._text import listing
from msengine.model._fitted import Fit, results_of
from msengine.model._heaped import HEAPED
from msengine.spec._section import as_plain
from msengine.spec._trial import TrialSpec
from msengine.trial.design._arms import model_of
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._visits import Visits


def scan_notes(spec: TrialSpec, design: TrialDesign) -> Iterator[Note]:
    fits = {name: fit for name in spec.arms if (fit := model_of(spec, name))}
    at_visits = [name for name, fit in fits.items() if _allows_for_scans(fit)]
    if design.visits:
        exact = {name: fit for name, fit in fits.items() if name not in at_visits}
        yield from _double_delay(design, design.visits, exact)
    elif at_visits:
        yield from _no_delay(design, at_visits)


def _allows_for_scans(fit: Fit) -> bool:
    """`rounded` alone makes each time an interval too, but one that may still end at a scan."""
    if not results_of(fit).first.at_visits:
        return False
    keys = as_plain(fit.spec.data)
    outcomes = [keys, keys.get("pfs"), *keys.get("columns", {}).values()]
    has_after = any(isinstance(outcome, dict) and outcome.get("after") for outcome in outcomes)
    return bool(has_after or keys.get("scans") or not keys.get("rounded"))


def _double_delay(design: TrialDesign, visits: Visits, fits: dict[str, Fit]) -> Iterator[Note]:
    """These fits took recorded times as exact, so their hazards hold the data's wait for a scan."""
    analysed = {state for name in design.analysed for state in design.endpoints[name]}
    scanned = {
        design.graph.name(edge)
        for edge in design.graph.edges
        if visits.scanned[edge[1]] and edge[1] in analysed
    }
    arms = [
        name
        for name, fit in fits.items()
        if any(t.estimator and t.name in scanned for t in results_of(fit).first.transitions)
    ]
    if not arms:
        return
    scanned &= {t.name for name in arms for t in results_of(fits[name]).first.transitions}
    gaps, wait = [*np.diff(visits.times), visits.every], 0.5 + visits.missed / (1 - visits.missed)
    delay = " to ".join(dict.fromkeys(f"{gap * wait:.3g}" for gap in (min(gaps), max(gaps))))
    if any(note.rule == HEAPED for name in arms for note in fits[name].notes):
        doubt, remedy = ", though they come in heaps as dates of scans do. Its", "Fit"
    else:
        doubt, remedy = ". If those were dates of scans, its", "In that case fit"
    text = (
        f"{listing(arms)}: the model took the recorded times of {listing(sorted(scanned))} as "
        f"exact{doubt} hazards include the wait for a scan, and `scans` delays each event a second "
        f"time, by about {delay}. {remedy} it again with `after` (the last clear scan) or `scans` "
        "(the schedule) under `data`, or remove `scans` from the trial."
    )
    yield Note(text, True, "scans_delay_twice")


def _no_delay(design: TrialDesign, arms: list[str]) -> Iterator[Note]:
    passing = ~design.graph.absorbing & ~design.graph.sources
    unseen = passing if passing.any() else design.graph.absorbing
    if names := [name for name in design.analysed if unseen[list(design.endpoints[name])].any()]:
        text = (
            f"{listing(arms)}: the model allows for the time between visits, and the trial has no "
            f"`scans`, so {listing(names)} is the disease's own, seen at once. A trial with scans "
            "would see its events later."
        )
        yield Note(text, False, "seen_at_once")
