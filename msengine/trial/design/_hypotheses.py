"""A trial's hypotheses, and the alpha that each has once others are rejected.

The graph is that of Bretz, Maurer, Brannath and Posch (2009).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from msengine._text import suggestion
from msengine._types import Booleans, Floats, Integers
from msengine.spec._section import source_of
from msengine.spec._trial import TrialSpec
from msengine.trial.design._analyses import Analysis

MOST_LINKED = 40
_MOST_STATES_VISITED = 2000
_MOST_LEVELS_LISTED = 8


class Hypothesis(NamedTuple):
    """An arm against the control in one analysis, both as positions in the design."""

    arm: int
    analysis: int


@dataclass(frozen=True)
class Hypotheses:
    """`alphas` are the levels at the start.

    `weights[i, j]` is the share of i's alpha that j gets once i is rejected. Under a hierarchy,
    `gates[i, j]` says that j is not tested until i is rejected.
    """

    each: tuple[Hypothesis, ...]
    alphas: Floats
    weights: Floats
    gates: Booleans

    def graph(self, rejected: Booleans) -> tuple[Floats, Floats]:
        """The levels and weights that are left. The order of the rejections does not matter."""
        levels, weights = self.alphas.copy(), self.weights.copy()
        for gone in np.flatnonzero(rejected):
            into, out = weights[:, gone].copy(), weights[gone].copy()
            levels += levels[gone] * out
            kept = (1 - into * out)[:, None]
            weights = np.where(kept > 1e-15, (weights + np.outer(into, out)) / kept.clip(1e-15), 0)
            np.fill_diagonal(weights, 0)
            levels[gone] = weights[gone] = weights[:, gone] = 0
        return levels * ~self.gates[~rejected].any(axis=0), weights

    def levels(self, rejected: Booleans) -> Floats:
        """Rounded, so that a level is the same number by whichever way it came."""
        return self.graph(rejected)[0].round(14)

    def among(self, family: Integers) -> "Hypotheses":
        each, pairs = tuple(self.each[at] for at in family), np.ix_(family, family)
        return Hypotheses(each, self.alphas[family], self.weights[pairs], self.gates[pairs])

    def families(self) -> list[Integers]:
        """Positions of hypotheses, in sets that have no bearing on each other."""
        count, family = connected_components((self.weights > 0) | self.gates, directed=False)
        return [np.flatnonzero(family == each) for each in range(count)]

    def possible_levels(self) -> list[list[float]]:
        """For each, the levels above 0 that it can come to have, ascending; of many, a spread."""
        count = len(self.each)
        found = [{self.levels(np.arange(count) != at)[at].item()} for at in range(count)]
        for family in self.families():
            states: list[frozenset[int]] = [frozenset()]
            for rejected in states:
                levels = self.levels(np.isin(np.arange(count), list(rejected)))
                for at in family[levels[family] > 0].tolist():
                    found[at].add(levels[at].item())
                    if len(states) < _MOST_STATES_VISITED and rejected | {at} not in states:
                        states.append(rejected | {at})
        return [_spread(sorted(levels - {0})) for levels in found]


def _spread(levels: list[float]) -> list[float]:
    """The least, the greatest, and then each time the one furthest from those chosen."""
    chosen = set(levels[:1] + levels[-1:])
    while len(chosen) < min(len(levels), _MOST_LEVELS_LISTED):
        chosen.add(max(levels, key=lambda level: min(abs(level - other) for other in chosen)))
    return sorted(chosen)


def read_hypotheses(spec: TrialSpec, analyses: Mapping[str, Analysis]) -> Hypotheses:
    names = list(analyses)
    arms = [analysis.population.arms[1:] for analysis in analyses.values()]
    each = sorted(Hypothesis(arm, at) for at, own in enumerate(arms) for arm in own)

    def counterparts(hypothesis: Hypothesis, analysis: int) -> list[int]:
        """In another analysis: the same arm's hypothesis if there is one, and else all."""
        theirs = [hypothesis.arm] if hypothesis.arm in arms[analysis] else arms[analysis]
        return [each.index(Hypothesis(arm, analysis)) for arm in theirs]

    alphas, weights = np.zeros(len(each)), np.zeros((len(each), len(each)))
    gates = np.zeros(weights.shape, dtype=bool)
    for at, hypothesis in enumerate(each):
        name = names[hypothesis.analysis]
        shares = len(arms[hypothesis.analysis]) if spec.comparisons == "bonferroni" else 1
        alphas[at] = spec.analyses[name].alpha / shares
        for other, weight in _passes_to(spec, name).items():
            targets = counterparts(hypothesis, names.index(other))
            weights[at, targets] = weight / len(targets)
        for above in range(hypothesis.analysis) if spec.multiplicity == "hierarchy" else ():
            gates[counterparts(hypothesis, above), at] = True
            # An analysis of fewer arms shares out the alpha of those that it leaves out, too.
            for arm in set(arms[above]) - set(arms[hypothesis.analysis]):
                gates[each.index(Hypothesis(arm, above)), at] |= spec.comparisons == "bonferroni"
    # Weights that were typed to sum to 1 may be a rounding error above it.
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
    hypotheses = Hypotheses(tuple(each), alphas, weights, gates)
    _check(spec, hypotheses)
    return hypotheses


def _passes_to(spec: TrialSpec, name: str) -> Mapping[str, float]:
    source, at = source_of(spec), ("analyses", name, "passes_to")
    given, others = spec.analyses[name].passes_to, [each for each in spec.analyses if each != name]
    if given and spec.multiplicity != "graph":
        raise source.error(at, "needs `multiplicity: graph`. Add that to the trial.")
    for unknown in (each for each in given if each not in others):
        raise source.error(
            (*at, unknown), f"must be another analysis. {suggestion(unknown, others)}"
        )
    return {other: 1 / len(others) for other in others} if spec.multiplicity == "pass_on" else given


def _check(spec: TrialSpec, hypotheses: Hypotheses) -> None:
    source, names, count = source_of(spec), list(spec.analyses), len(hypotheses.each)
    if max(family.size for family in hypotheses.families()) > MOST_LINKED:
        problem = f"at most {MOST_LINKED} hypotheses can share alpha. Remove some arms or analyses."
        raise source.error(("analyses",), problem)
    _require_alpha_counted_once(spec, hypotheses)
    if spec.multiplicity == "pass_on":
        return
    served = hypotheses.alphas > 0
    for _ in range(count):
        served |= (hypotheses.weights[served] > 0).any(axis=0)
    for at in np.flatnonzero(~served):
        remedy = (
            "Name it in another's `passes_to`"
            if spec.multiplicity == "graph"
            else "Use `multiplicity: pass_on` or `graph`"
        )
        key = ("analyses", names[hypotheses.each[at].analysis], "alpha")
        raise source.error(key, f"is 0, so it could never succeed. {remedy}, or raise it.")


def _require_alpha_counted_once(spec: TrialSpec, hypotheses: Hypotheses) -> None:
    """Unadjusted arms each have the full alpha, so one that got another's would exceed the level."""
    if spec.comparisons == "bonferroni":
        return
    names, (arms, analyses) = list(spec.analyses), np.array(hypotheses.each).T
    reaches = np.isfinite(shortest_path(hypotheses.weights > 0))
    is_copy = (hypotheses.alphas > 0) & (np.bincount(analyses)[analyses] > 1)
    for giver, taker in np.argwhere(reaches & is_copy[:, None] & (arms[:, None] != arms)):
        mine, other = (list(spec.arms)[arms[at]] for at in (giver, taker))
        raise source_of(spec).error(
            ("analyses", names[analyses[giver]], "alpha"),
            f"goes in full to each arm, and that of '{mine}' can be passed on to '{other}' in "
            f"'{names[analyses[taker]]}', which would count it twice. Set `comparisons: "
            "bonferroni`, or give each analysis one arm and use `multiplicity: graph`.",
        )
