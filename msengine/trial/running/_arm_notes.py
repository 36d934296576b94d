"""What the arms were given without being told, and where they cannot be as the spec asks."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from msengine._notes import Note
from msengine._text import listing
from msengine.spec._arm import EVERY_ENDPOINT, has_ratio
from msengine.spec._section import source_of
from msengine.spec._trial import TrialSpec
from msengine.trial.design._arms import in_between
from msengine.trial.design._cells import Cell
from msengine.trial.design._curves import interpolate, mesh_for
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._effects import effect_of
from msengine.trial.design._misses import Miss
from msengine.trial.design._response import RESPONSE_RATE, first_response, responses_given

# Trials end around their mean, so one that ends a little before a miss may still run into it.
_LONG_TRIAL = 1.25
# A gap in a curve of this share of its events moves the average hazard ratio by about as much.
_FELT = 0.01


def arm_notes(spec: TrialSpec, design: TrialDesign, ends: Mapping[str, float]) -> Iterator[Note]:
    """`ends` has the mean calendar time of each analysis's last look."""
    end = max(ends.values())
    notes = (
        *_unnamed_endpoints(spec, design),
        *_within_strata(spec, design),
        *_misses(design, end),
        *_crossing_curves(spec, end),
        *_response_times(spec, design),
        *_early_switching(spec, design),
    )
    yield from dict.fromkeys(notes)


def draw_notes(draws: Sequence[TrialDesign], ends: Mapping[str, float]) -> Iterator[Note]:
    """Of an assurance, in which some draws of the control may rule out the ratios."""
    end = max(ends.values())
    felt = [
        [miss for cell in draw.cells for miss in cell.misses if _is_felt(miss, end)]
        for draw in draws
    ]
    if misses := [own[0] for own in felt if own]:
        worst = max(misses, key=lambda miss: miss.gap)
        text = (
            f"in {len(misses)} of the {len(draws)} draws of the hazards, `endpoint_hazard_ratio` "
            f"cannot hold throughout the trial. In the worst, {worst}; {_instead(worst)}. "
            f"{worst.remedy}."
        )
        yield Note(text, len(misses) > 0.05 * len(draws), "no_such_trial")


def _stratum(design: TrialDesign, cell: Cell) -> str | None:
    return design.strata[cell.stratum] if design.strata else None


def _unnamed_endpoints(spec: TrialSpec, design: TrialDesign) -> Iterator[Note]:
    by_key = {RESPONSE_RATE} if first_response(spec) else set()
    for cell in (cell for cell in design.cells if cell.endpoint_ratios):
        effect = effect_of(spec, design.arms[cell.arm], _stratum(design, cell))
        given, place = effect.endpoint_hazard_ratio, ", ".join(map(str, effect.at[1::2]))
        for name, ratio in cell.endpoint_ratios.items():
            if name not in given and EVERY_ENDPOINT not in given:
                text = (
                    f"{place}: `endpoint_hazard_ratio` does not name {name}, so it too gets the "
                    f"ratio {ratio:.4g}. Name it to confirm or change that."
                )
                yield Note(text, name in design.analysed, "endpoint_unnamed")
        for analysis in design.analyses.values():
            if (name := analysis.endpoint) not in {*cell.endpoint_ratios, *by_key}:
                text = (
                    f"{place}: `endpoint_hazard_ratio` holds for {listing(cell.endpoint_ratios)}, "
                    f"not for {name}, whose effect follows from the transitions' hazards."
                )
                yield Note(text, not analysis.compares_proportions, "endpoint_unnamed")


def _within_strata(spec: TrialSpec, design: TrialDesign) -> Iterator[Note]:
    is_prognostic = any(stratum.hazard_ratio for stratum in spec.strata.values())
    if is_prognostic and any(cell.endpoint_ratios for cell in design.cells):
        yield Note(
            "`endpoint_hazard_ratio` holds within each stratum. As the strata differ in prognosis, "
            "a test that is not stratified sees a ratio nearer to 1."
        )
    for name, arm in spec.arms.items():
        for stratum, own in arm.strata.items():
            if arm.lag and has_ratio(own) and "lag" not in own.model_fields_set:
                text = (
                    f"{name}, {stratum}: its ratio acts from time 0, as it replaces the arm's ratio "
                    f"and its `lag` of {arm.lag:.4g}. Give the stratum a `lag`; 0 confirms."
                )
                yield Note(text, True, "stratum_lag_unstated")


def _is_felt(miss: Miss, end: float) -> bool:
    if miss.is_material:
        return miss.since < _LONG_TRIAL * end
    return miss.since < end and miss.gap > _FELT * miss.events_by(end)


def _instead(miss: Miss) -> str:
    gap = f"by up to {100 * miss.gap:.2g} percentage points"
    if not miss.curves_cross:
        return f"the simulated curves miss those asked for {gap}"
    first, last = miss.endpoints
    return f"while it would, {first} equals {last} and is lower than asked {gap}"


def _misses(design: TrialDesign, end: float) -> Iterator[Note]:
    for cell in design.cells:
        place = ", ".join(filter(None, (design.arms[cell.arm], _stratum(design, cell))))
        for miss in cell.misses:
            text = f"{place}: for `endpoint_hazard_ratio`, {miss}; {_instead(miss)}."
            is_felt = _is_felt(miss, end)
            if miss.since >= design.last_time or not (miss.is_material or miss.since < end):
                continue
            if is_felt or miss.is_material:
                text += f" Trials end at {end:.4g} on average"
                text += f", so the power is for another effect. {miss.remedy}." if is_felt else "."
            yield Note(text, is_felt, "no_such_trial")


def _crossing_curves(spec: TrialSpec, end: float) -> Iterator[Note]:
    for name, arm in spec.arms.items():
        if arm.curves is None or len(curves := interpolate(arm.curves)) == 1:
            continue
        times = np.linspace(0, min(end, mesh_for(curves).ends[-1]), 2001)
        excess = curves[0](times) - curves[1](times)
        if excess.max() > 1e-4:
            first, last = times[excess > 0][[0, -1]]
            text = (
                f"{name}: away from the points of `curves`, PFS would pass above OS between "
                f"{first:.3g} and {last:.3g}, so there it equals OS. Add points to keep them apart."
            )
            yield Note(text, bool(excess.max() > _FELT), "curves_cross")


def _response_times(spec: TrialSpec, design: TrialDesign) -> Iterator[Note]:
    if first_response(spec) is None:
        return
    for cell in design.cells:
        stratum, arms = _stratum(design, cell), (design.arms[cell.arm], design.arms[0])
        if not any(each.by for arm in arms for _, each in responses_given(spec, arm, stratum)):
            responding = design.graph.name((0, len(design.graph.states) - 1))
            own = next(t for t in cell.subgroups[0].process.transitions if t.name == responding)
            yield Note(
                f"responses come within {own.hazard.breaks()[0]:.3g} of randomisation, which is "
                "half the control's median PFS. Set `response.by` for another time."
            )


def _early_switching(spec: TrialSpec, design: TrialDesign) -> Iterator[Note]:
    """By default a typed state of response counts as progression, like any between first and last."""
    graph, final = design.graph, set(np.flatnonzero(design.graph.absorbing).tolist())
    ending = {state for each in design.endpoints.values() if final & set(each) for state in each}
    for name, arm in spec.arms.items():
        if arm.switch is None or arm.switch.at is not None or first_response(spec):
            continue
        gates = in_between(None, graph, source_of(spec), ())
        progression = [gate for gate in gates if gate in ending]
        early = [g for g in gates if g not in ending and graph.reaches[g, progression].any()]
        if early:
            text = (
                f"{name}: patients `switch` already on entering "
                f"{listing([graph.states[gate] for gate in early])}, before "
                f"{listing([graph.states[gate] for gate in progression])}. Set `switch.at` to the "
                "states that count as progression."
            )
            yield Note(text, True, "switch_before_progression")
