"""What to keep in mind about a design, as far as can be told without simulating it."""

from collections.abc import Iterator

import numpy as np

from msengine._notes import Note
from msengine._text import listing
from msengine.estimate._dispatch import unreachable
from msengine.model._gaps import CHANGING, LASTING
from msengine.spec._trial import TrialSpec, family_level
from msengine.trial.design._arms import model_of
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._medians import ILLNESS_DEATH_EDGES, solve_rates
from msengine.trial.design._response import RESPONSE_RATE
from msengine.trial.running._scan_notes import scan_notes

# What a model warns of that also bends a trial simulated from it.
_INHERITED = CHANGING, *LASTING


def design_notes(spec: TrialSpec, design: TrialDesign) -> Iterator[Note]:
    yield from _levels(spec, design)
    yield from _directions(design)
    yield from _beginnings(spec, design)
    yield from _arms(spec, design)
    yield from _accrual(spec, design)
    yield from _dropout(design)
    yield from scan_notes(spec, design)


def _levels(spec: TrialSpec, design: TrialDesign) -> Iterator[Note]:
    if design.tested.sum(axis=0).max() > 1 and spec.comparisons is None:
        text = (
            "each arm is compared with the control at the full alpha, so the family-wise error "
            "over arms is higher. Set `comparisons` to bonferroni, or to unadjusted to confirm."
        )
        yield Note(text, warning=True)
    if len(spec.analyses) > 1:
        level = family_level(spec)
        defaulted = any("alpha" not in each.model_fields_set for each in spec.analyses.values())
        text = (
            f"with `multiplicity: {spec.multiplicity}`, "
            f"the one-sided family-wise level over the analyses is {level:g}."
        )
        yield Note(text, warning=defaulted and level > 0.025 + 1e-12)
        if spec.multiplicity != "split" and spec.look_back:
            yield Note(
                "an analysis that gains alpha has its earlier looks read again, even if it has "
                "finished. Set `look_back: false` if the protocol does not allow that."
            )
        if spec.multiplicity == "graph" and not design.hypotheses.weights.any():
            yield Note("the graph passes no alpha on. Give the analyses `passes_to`.", warning=True)
    if margins := [name for name, analysis in spec.analyses.items() if analysis.margin]:
        yield Note(
            f"the type I error of {listing(margins)} is simulated with equal arms and no margin. "
            "To check it at the margin, simulate the power with that loss as the true effect.",
            rule="null_without_margin",
        )
    if futile := [name for name, analysis in spec.analyses.items() if analysis.futility]:
        others = " Stopping one analysis leaves the others running." * (len(spec.analyses) > 1)
        yield Note(
            f"power and type I error assume that the futility bounds of {listing(futile)} are "
            f"obeyed; the boundaries hold their level even if they are not.{others}"
        )


def _directions(design: TrialDesign) -> Iterator[Note]:
    """Whether an event is good or bad is up to the test, and only an endpoint's name can tell."""
    harms = {state for name in ("PFS", "OS") for state in design.endpoints.get(name, ())}
    for name, analysis in design.analyses.items():
        states = [design.graph.states[s] for s in design.endpoints[analysis.endpoint] if s in harms]
        test = analysis.tests[-1]
        if analysis.compares_proportions and states:
            text = (
                f"{name}: `proportion` takes entering {listing(states)} as a success, so this is the "
                "power to show harm. To compare the shares free of the event, use `milestone`."
            )
            yield Note(text, True, "test_direction")
        elif analysis.endpoint == RESPONSE_RATE and test.effect not in (None, "proportion"):
            text = (
                f"{name}: `{test.method.name}` takes an event as a harm, so this is the power to "
                "show fewer responses. Give `test: proportion`."
            )
            yield Note(text, True, "test_direction")


def _beginnings(spec: TrialSpec, design: TrialDesign) -> Iterator[Note]:
    """Where patients start, unless the spec says so itself."""
    if spec.initial is not None:
        return
    starts = {
        design.arms[cell.arm]: sum(
            (subgroup.share * subgroup.initial for subgroup in cell.subgroups), np.zeros(1)
        )
        for cell in design.cells
    }
    yield from unreachable(design.graph, np.sum(list(starts.values()), axis=0))
    for arm, initial in starts.items():
        shares = {name: initial[list(design.endpoints[name])].sum() for name in design.analysed}
        if ended := [f"{name} ({share:.1%})" for name, share in shares.items() if share > 0]:
            text = (
                f"{arm}: as in the model, some patients have their event at time 0: "
                f"{listing(ended)}. Set `initial` to enrol them all in one state."
            )
            yield Note(text, True, "event_at_zero")


def _arms(spec: TrialSpec, design: TrialDesign) -> Iterator[Note]:
    for name, arm in spec.arms.items():
        if arm.medians:
            rates = zip(ILLNESS_DEATH_EDGES, solve_rates(arm.medians), strict=True)
            found = ", ".join(f"{design.graph.name(edge)} {rate:.4g}" for edge, rate in rates)
            yield Note(f"{name}: the medians give the constant rates {found}.")
        if arm.model is not None and (model := model_of(spec, name)):
            for note in model.notes:
                if (
                    note.rule in _INHERITED
                    and note.warning
                    and note.count is None
                    and note.group in (None, arm.group)
                ):
                    place = f"{name}, {note.transition}" if note.transition else name
                    yield Note(f"{place}: {note.text}", True, note.rule)
        cells = (cell for cell in design.cells if design.arms[cell.arm] == name)
        switchers = [subgroup for cell in cells for subgroup in cell.subgroups if subgroup.switches]
        if switchers and all(subgroup.switch_keeps_hazards for subgroup in switchers):
            text = (
                f"{name}: `switch` changes nothing, as both arms have the same hazards after "
                "progression. Give a later transition a `hazard_ratio`."
            )
            yield Note(text, warning=True)


def _accrual(spec: TrialSpec, design: TrialDesign) -> Iterator[Note]:
    given = spec.accrual
    if design.accrual is None or given.duration is None or "rates" not in given.model_fields_set:
        return
    rates = design.accrual.rates * design.patients
    if abs((scale := rates[-1] / given.rates[-1]) - 1) > 0.005:
        text = (
            f"to enrol {design.patients:,} patients within `accrual.duration`, the rates become "
            f"{', '.join(f'{rate:.4g}' for rate in rates)}. Remove it to keep your own."
        )
        # Rates such as [1, 2], far below the real ones, are plainly meant as relative.
        yield Note(text, warning=bool(rates.size == 1 or scale < 4))


def _dropout(design: TrialDesign) -> Iterator[Note]:
    scanned = [name for name in design.analysed if design.is_censored_at_visits(name)]
    if scanned and len({cell.dropout for cell in design.cells}) > 1:
        text = (
            f"{listing(scanned)} is censored at the last scan while deaths after it count, so unequal "
            "dropout biases the test. Check the type I error, or set `censor_at_last_visit: false`."
        )
        yield Note(text, warning=True)
