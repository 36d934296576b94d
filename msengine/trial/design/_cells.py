"""A trial's patients, by arm and stratum, and the hazards that each follows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from msengine._text import listing
from msengine._types import Floats, Integers
from msengine.estimate._plan import blame
from msengine.history._layout import default_endpoints
from msengine.history._layouts.endpoints import ENDPOINTS
from msengine.model._fitted import results_of
from msengine.spec._arm import MOST_PATIENTS, ArmSpec
from msengine.spec._graph import Graph, read_endpoints, read_states
from msengine.spec._section import source_of
from msengine.spec._trial import TrialSpec
from msengine.trial.design._arms import (
    Subgroup,
    ancestry,
    graph_of,
    models_of,
    own_subgroups,
    require_one_unit,
)
from msengine.trial.design._effects import Treated, require_known_strata, with_effects
from msengine.trial.design._medians import require_death_last
from msengine.trial.design._misses import Miss, require_no_certain_miss
from msengine.trial.design._response import Responses
from msengine.trial.design._switching import with_switching

_ILLNESS_DEATH = ("stable", "progressed", "dead")


@dataclass(frozen=True)
class Cell:
    """The patients of one arm and stratum, who have the positions `start` to `stop` in a trial.

    `endpoint_ratios` are those of the arm's own effect here, and `misses` where they cannot hold.
    """

    arm: int
    stratum: int
    start: int
    stop: int
    subgroups: tuple[Subgroup, ...]
    dropout: float
    endpoint_ratios: Mapping[str, float] = field(default_factory=dict)
    misses: tuple[Miss, ...] = ()


def make_cells(
    spec: TrialSpec, null: bool, is_draw: bool = False
) -> tuple[Graph, dict[str, tuple[int, ...]], tuple[Cell, ...]]:
    """With the graph and the endpoints. Under the `null`, all arms have the control's hazards.

    Ratios that cannot hold are an error, except in one of many draws of the hazards.
    """
    source, first = source_of(spec), next(iter(spec.arms))
    require_one_unit(spec)
    roots = {name: ancestry(spec, name)[-1] for name in spec.arms}
    implied_states, implied_endpoints = _implied(spec, spec.arms[roots[first]])
    states = read_states(spec.states or implied_states, source)
    own = {root: own_subgroups(spec, root, states) for root in dict.fromkeys(roots.values())}
    graph = graph_of(own[roots[first]], states)
    for name, root in roots.items():
        if odd := set(graph.transitions) ^ set(graph_of(own[root], states).transitions):
            problem = (
                f"only one of this arm and '{first}' has {listing(sorted(odd))}. "
                "Give both a hazard; 0 will do."
            )
            raise source.error(("arms", name), problem)

    require_known_strata(spec)
    responses = Responses.of(spec, graph, own[roots[first]])
    if spec.endpoints is not None:
        endpoints = read_endpoints(
            spec.endpoints, responses.states if responses else states, source
        )
    else:
        endpoints = dict(
            default_endpoints(graph) if implied_endpoints is None else implied_endpoints
        )
    if any(arm.medians or (arm.curves and len(states) == 3) for arm in spec.arms.values()):
        with blame(source, ("states",)):
            require_death_last(states, endpoints)
    _require_curves_of_their_endpoints(spec, endpoints)
    if responses:
        endpoints = responses.with_endpoint(endpoints)

    by_stratum = []
    for stratum in spec.strata or [None]:
        names = [first] if null else list(spec.arms)
        treated = with_effects(spec, names, stratum, own, graph, endpoints)
        plain = {name: treated[name].subgroups for name in names}
        for name in names:
            subgroups = plain[name] if null else with_switching(spec, name, plain, graph)
            subgroups = responses.added(name, stratum, subgroups) if responses else subgroups
            treated[name] = replace(treated[name], subgroups=subgroups)
        by_stratum.append(dict.fromkeys(spec.arms, treated[first]) if null else treated)
    if responses:
        graph = responses.graph
    cells = _cells(spec, by_stratum)
    if not is_draw:
        require_no_certain_miss(spec, (miss for cell in cells for miss in cell.misses))
    return graph, endpoints, cells


def _require_curves_of_their_endpoints(spec: TrialSpec, endpoints: Collection[str]) -> None:
    """A curve that stands alone times the only transition, whatever that is called."""
    for name, arm in spec.arms.items():
        if arm.curves and not (arm.curves.pfs and arm.curves.os):
            given, other = ("PFS", "OS") if arm.curves.pfs else ("OS", "PFS")
            if other in endpoints and given not in endpoints:
                raise source_of(spec).error(
                    ("arms", name, "curves", given.lower()),
                    f"the trial's endpoint is {other}. Give this arm `{other.lower()}` instead.",
                )


def _implied(
    spec: TrialSpec, control: ArmSpec
) -> tuple[tuple[str, ...], Mapping[str, tuple[int, ...]] | None]:
    """The states and endpoints of a spec that lists none."""
    if model := next(models_of(spec), None):
        return model.states, results_of(model).first.endpoints
    if (curves := control.curves) and not curves.pfs:
        return ("alive", "dead"), {"OS": (1,)}
    if curves and not curves.os:
        return ("stable", "progressed or dead"), {"PFS": (1,)}
    return (_ILLNESS_DEATH, ENDPOINTS) if curves or control.medians else ((), None)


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


def _cells(spec: TrialSpec, by_stratum: Sequence[Mapping[str, Treated]]) -> tuple[Cell, ...]:
    shares = np.array([stratum.share for stratum in spec.strata.values()] or [1.0])
    cells, start = [], 0
    for arm, (name, size) in enumerate(zip(spec.arms, arm_sizes(spec), strict=True)):
        inherited = (spec.arms[link].dropout for link in ancestry(spec, name))
        dropout = spec.arms[name].dropout or spec.dropout or next(filter(None, inherited), None)
        rate = dropout.as_rate() if dropout else 0.0
        for stratum, count in enumerate(apportion(size, shares).tolist()):
            if count == 0:
                raise source_of(spec).error(
                    ("arms", name), "has too few patients for one in each stratum. Add some."
                )
            own, stop = by_stratum[stratum][name], start + count
            subgroups, ratios = tuple(own.subgroups), own.endpoint_ratios
            cells.append(Cell(arm, stratum, start, stop, subgroups, rate, ratios, own.misses))
            start += count
    return tuple(cells)
