"""Patients who switch treatment at progression."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from msengine._text import suggestion
from msengine._types import Booleans
from msengine.formula._profiles import Profiles
from msengine.predict._process import Transition
from msengine.spec._arm import EVERY_TRANSITION
from msengine.spec._graph import Graph
from msengine.spec._section import source_of
from msengine.spec._trial import TrialSpec
from msengine.trial.design._arms import Subgroup, in_between, read_ratios


def with_switching(
    spec: TrialSpec, name: str, arms: Mapping[str, list[Subgroup]], graph: Graph
) -> list[Subgroup]:
    """Who will switch is settled in advance, which is the same as tossing a coin at progression."""
    switch, source, at = spec.arms[name].switch, source_of(spec), ("arms", name, "switch")
    if switch is None:
        return arms[name]
    others = [other for other in arms if other != name]
    to = switch.to or (others[0] if len(others) == 1 else None)
    if to not in others and not switch.hazard_ratio:
        raise source.error((*at, "to"), f"must be another arm. {suggestion(to, others)}")
    gates = in_between(switch.at, graph, source, (*at, "at"))
    if final := [graph.states[gate] for gate in gates if graph.absorbing[gate]]:
        raise source.error((*at, "at"), f"nothing follows '{final[0]}'. Name an earlier state.")
    after = graph.reaches[gates].any(axis=0) | np.isin(np.arange(len(graph.states)), gates)
    subgroups = []
    for position, subgroup in enumerate(arms[name]):
        if (after & ~graph.absorbing)[np.argmax(subgroup.initial)] and graph.recurrent[gates].any():
            raise source.error(at, "switching needs states that lead only onward from progression.")
        if switch.hazard_ratio:
            other = subgroup.scaled(_later_ratios(spec, name, graph, after))
        else:
            other = arms[str(to)][min(position, len(arms[str(to)]) - 1)]
            if other.process.profiles > 1 and not _same_people(subgroup.identity, other.identity):
                raise source.error(
                    at,
                    f"the hazards of '{to}' need covariates that this arm's patients lack. "
                    "Base both arms on one model and population.",
                )
        own = subgroup.process.transitions
        transitions = [each for each in own if not after[each.origin]]
        transitions += [each for each in other.process.transitions if after[each.origin]]
        switcher = replace(
            subgroup.following(transitions),
            switches=True,
            switch_keeps_hazards=_hazards(transitions) == _hazards(own),
        )
        for who, chance in ((subgroup, 1 - switch.probability), (switcher, switch.probability)):
            subgroups += [replace(who, share=subgroup.share * chance)] if chance else []
    return subgroups


def _later_ratios(spec: TrialSpec, name: str, graph: Graph, after: Booleans) -> dict[str, float]:
    switch, at = spec.arms[name].switch, ("arms", name, "switch", "hazard_ratio")
    assert switch is not None
    named = read_ratios(spec, switch.hazard_ratio | {EVERY_TRANSITION: 1.0}, graph, at)
    for edge in graph.edges:
        if not after[edge[0]] and named[graph.name(edge)] != 1:
            problem = f"'{graph.name(edge)}' comes before the switch. Name a later transition."
            raise source_of(spec).error(at, problem)
    return read_ratios(spec, switch.hazard_ratio, graph, at)


def _hazards(transitions: Sequence[Transition]) -> dict[str, object]:
    """Equal only for arms of one ancestry, which share their hazards and covariates as objects."""
    return {
        each.name: (id(each.hazard), [(p.start, id(p.covariates), p.ratio) for p in each.periods])
        for each in transitions
    }


def _same_people(one: Profiles, other: Profiles) -> bool:
    """Whether the n-th profile of each is the same subject."""
    if one.weights is None or other.weights is None:
        return False
    columns = one.covariates.keys() & other.covariates.keys()
    if one.covariates and other.covariates and not columns:
        return False
    pairs = [(one.rows, other.rows), (one.weights, other.weights)]
    pairs += [(one.covariates[c][one.rows], other.covariates[c][other.rows]) for c in columns]
    return all(np.array_equal(*pair) for pair in pairs)
