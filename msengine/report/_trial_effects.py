"""What a trial's hazards imply in each arm and analysed subgroup: medians, rates and ratios."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msengine._types import Floats
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._response import RESPONDED
from msengine.trial.patients._average_ratio import analysis_ratio, average_ratio
from msengine.trial.patients._truth import true_survival

# Positions among the trial's strata.
Strata = tuple[int, ...]

_POINTS = 201
# Half the last digit shown of a rate.
_UNSEEN = 0.0005


@dataclass(frozen=True)
class Effect:
    """An arm against the control at the cut `end`; `analysis` is None where none tests this.

    A response has the `rates` of the control and the arm in place of a `ratio`.
    """

    arm: int
    analysis: str | None
    endpoint: str
    strata: Strata
    end: float
    ratio: float = np.nan
    rates: tuple[float, float] | None = None


@dataclass(frozen=True)
class Assumptions:
    """`ends` has the time of each analysis's last look, and `length` is that of the trial."""

    design: TrialDesign
    ends: Mapping[str, float]
    length: float
    seed: int

    @property
    def everyone(self) -> Strata:
        return tuple(range(max(len(self.design.strata), 1)))

    @cached_property
    def responses(self) -> list[str]:
        """The endpoints whose event is a success, so that a median would mislead."""
        design = self.design
        compared = {a.endpoint for a in design.analyses.values() if a.compares_proportions}
        return [
            name
            for name, states in design.endpoints.items()
            if name in compared or [design.graph.states[at] for at in states] == [RESPONDED]
        ]

    @cached_property
    def populations(self) -> dict[Strata, list[str]]:
        """All patients with every endpoint, then each subgroup with those analysed in it."""
        analysed = [(a.population.strata, a.endpoint) for a in self.design.analyses.values()]
        return {self.everyone: list(self.design.endpoints)} | {
            strata: [name for name in self.design.endpoints if (strata, name) in analysed]
            for strata, _ in analysed
            if strata != self.everyone
        }

    @cached_property
    def times(self) -> Floats:
        """Finer near 0, where a median is if the trial is far longer."""
        return self.length * np.linspace(0, 1, _POINTS) ** 2

    def among(self, strata: Strata) -> TrialDesign:
        """The trial of these strata alone."""
        cells, start = [], 0
        for cell in (cell for cell in self.design.cells if cell.stratum in strata):
            cells.append(replace(cell, start=start, stop=start + cell.stop - cell.start))
            start = cells[-1].stop
        return replace(self.design, cells=tuple(cells))

    def curves(self, strata: Strata, endpoint: str) -> Floats:
        """(arm, `times`): the share without the event."""
        return self._curves[strata][:, :, list(self.design.endpoints).index(endpoint)]

    def median(self, arm: int, strata: Strata, endpoint: str) -> float:
        """Infinite where it is beyond the trial's length."""
        halvings = -np.log2(self.curves(strata, endpoint)[arm].clip(1e-300))
        return float(np.interp(1, halvings, self.times, right=np.inf))

    def rate(self, arm: int, strata: Strata, endpoint: str, by: float = np.inf) -> float:
        """The share who have the event within this time of entry, or within the trial's length."""
        return max(1 - float(np.interp(by, self.times, self.curves(strata, endpoint)[arm])), 0)

    def still_rises(self, endpoint: str) -> bool:
        """Whether its rate needs a time to go with it, as it is not settled half way through."""
        late = self.curves(self.everyone, endpoint)[:, self.times >= self.length / 2]
        return bool((late[:, 0] - late[:, -1]).max() > _UNSEEN)

    @cached_property
    def effects(self) -> list[Effect]:
        """By arm: each analysis's, then those of the endpoints that none tests."""
        return [each for arm in range(1, len(self.design.arms)) for each in self._effects(arm)]

    def _effects(self, arm: int) -> Iterator[Effect]:
        design, last = self.design, max(self.ends.values())
        tested = {name: a for name, a in design.analyses.items() if arm in a.population.arms}
        for name, analysis in tested.items():
            end = self.ends[name]
            effect = Effect(arm, name, analysis.endpoint, analysis.population.strata, end)
            if analysis.compares_proportions:
                yield self._with_rates(effect)
            else:
                yield replace(effect, ratio=analysis_ratio(design, analysis, arm, end, self.seed))
        for name in design.endpoints:
            if any(analysis.endpoint == name for analysis in tested.values()):
                continue
            effect = Effect(arm, None, name, self.everyone, last)
            if name in self.responses:
                yield self._with_rates(effect)
            else:
                ratio = average_ratio(design, design.estimand(name), arm, last, self.seed)
                yield replace(effect, ratio=ratio)

    def _with_rates(self, effect: Effect) -> Effect:
        control, treated = (
            self.rate(arm, effect.strata, effect.endpoint, effect.end) for arm in (0, effect.arm)
        )
        return replace(effect, rates=(control, treated))

    @cached_property
    def _curves(self) -> dict[Strata, Floats]:
        return {
            strata: true_survival(self.among(strata), self.times, self.seed)
            for strata in self.populations
        }
