"""A trial's patients, by arm and stratum, and the hazards that each follows."""

from dataclasses import dataclass

import numpy as np

from msengine._text import listing
from msengine._types import Floats, Integers
from msengine.estimate._plan import blame
from msengine.history._layout import default_endpoints
from msengine.history._layouts.endpoints import ENDPOINTS
from msengine.model._fitted import results_of
from msengine.spec._arm import MOST_PATIENTS
from msengine.spec._graph import Graph, read_endpoints, read_states
from msengine.spec._section import source_of
from msengine.spec._trial import TrialSpec
from msengine.trial.design._arms import (
    Subgroup,
    ancestry,
    arm_subgroups,
    graph_of,
    models_of,
    read_ratios,
    with_switching,
)
from msengine.trial.design._medians import require_death_last

_ILLNESS_DEATH = ("stable", "progressed", "dead")


@dataclass(frozen=True)
class Cell:
    """The patients of one arm and stratum, who have the positions `start` to `stop` in a trial."""

    arm: int
    stratum: int
    start: int
    stop: int
    subgroups: tuple[Subgroup, ...]
    dropout: float


def make_cells(
    spec: TrialSpec, null: bool
) -> tuple[Graph, dict[str, tuple[int, ...]], tuple[Cell, ...]]:
    """With the graph and the endpoints. Under the `null`, all arms have the control's hazards."""
    source, first = source_of(spec), next(iter(spec.arms))
    model = next(models_of(spec), None)
    from_medians = spec.arms[ancestry(spec, first)[-1]].medians is not None
    implied = model.states if model else _ILLNESS_DEATH if from_medians else ()
    states = read_states(spec.states or implied, source)
    subgroups = {name: arm_subgroups(spec, name, states) for name in spec.arms}
    graph = graph_of(subgroups[first], states)
    for name in spec.arms:
        if odd := set(graph.transitions) ^ set(graph_of(subgroups[name], states).transitions):
            problem = (
                f"only one of this arm and '{first}' has {listing(sorted(odd))}. "
                "Give both a hazard; 0 will do."
            )
            raise source.error(("arms", name), problem)
    subgroups = {
        name: subgroups[first] if null else with_switching(spec, name, subgroups, graph)
        for name in subgroups
    }

    if spec.endpoints is not None:
        endpoints = read_endpoints(spec.endpoints, states, source)
    else:
        endpoints = dict(
            results_of(model).first.endpoints
            if model
            else ENDPOINTS
            if from_medians
            else default_endpoints(graph)
        )
    if any(arm.medians for arm in spec.arms.values()):
        with blame(source, ("states",)):
            require_death_last(states, endpoints)
    return graph, endpoints, _cells(spec, subgroups, graph)


def arm_sizes(spec: TrialSpec) -> list[int]:
    source = source_of(spec)
    if spec.patients:
        for name, arm in spec.arms.items():
            if arm.size:
                raise source.error(
                    ("arms", name, "size"), "cannot go with `patients`. Use `allocation`."
                )
        return apportion(
            spec.patients, np.array([arm.allocation or 1 for arm in spec.arms.values()])
        ).tolist()
    sizes = []
    for name, arm in spec.arms.items():
        size = next(filter(None, (spec.arms[link].size for link in ancestry(spec, name))), None)
        if size is None or arm.allocation:
            raise source.error(
                ("arms", name, "size"), "is required, unless the trial has `patients`."
            )
        sizes.append(size)
    if sum(sizes) > MOST_PATIENTS:
        raise source.error(("arms",), f"a trial has at most {MOST_PATIENTS:,} patients.")
    return sizes


def apportion(total: int, weights: Floats) -> Integers:
    """Whole numbers in proportion to the weights, by largest remainders."""
    exact = total * weights / weights.sum()
    counts = np.floor(exact + 1e-9).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: total - counts.sum()]] += 1
    return counts


def _cells(spec: TrialSpec, subgroups: dict[str, list[Subgroup]], graph: Graph) -> tuple[Cell, ...]:
    source = source_of(spec)
    shares = np.array([stratum.share for stratum in spec.strata.values()] or [1.0])
    ratios = [
        read_ratios(spec, s.hazard_ratio, graph, ("strata", name, "hazard_ratio"))
        for name, s in spec.strata.items()
    ]
    cells, start = [], 0
    for arm, (name, size) in enumerate(zip(spec.arms, arm_sizes(spec), strict=True)):
        inherited = (spec.arms[link].dropout for link in ancestry(spec, name))
        dropout = spec.arms[name].dropout or spec.dropout or next(filter(None, inherited), None)
        for stratum, count in enumerate(apportion(size, shares).tolist()):
            if count == 0:
                raise source.error(
                    ("arms", name), "has too few patients for one in each stratum. Add some."
                )
            own = tuple(
                subgroup.scaled(ratios[stratum]) if ratios else subgroup
                for subgroup in subgroups[name]
            )
            cells.append(
                Cell(arm, stratum, start, start + count, own, dropout.as_rate() if dropout else 0.0)
            )
            start += count
    return tuple(cells)
