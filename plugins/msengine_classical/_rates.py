"""Piecewise constant rates as a family, where transitions may share rates and effects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from msengine.hazards import Hazard, PiecewiseConstant, Uncertainty
from msengine.numerics import standardise
from msengine.plugin import Estimate, Family, FitError, Floats, Integers, Note, TransitionData
from msengine_classical._families import JointFit, Regression, recorded_events
from msengine_classical._likelihood import Quantities
from msengine_classical._parametric_draws import PiecewiseUncertainty, with_effects

Specific = Sequence[str] | Mapping[str, Sequence[str]]
_VANISHED = 1e-4  # of the crude rate


class Rates(Family):
    """Each parameter is a log rate or a standardised effect, on some of the transitions.

    `cuts` is None for the exponential. Rates that are `shared` are equal at covariates of 0.
    """

    def __init__(
        self,
        data: TransitionData,
        robust: bool | None,
        cuts: Floats | None = None,
        specific: Specific = (),
        shared: bool = False,
    ) -> None:
        self._data, self.robust, self._is_exponential = data, robust, cuts is None
        self._cuts = np.empty(0) if cuts is None else cuts
        _, self.centre, scale = standardise(data.x, data.weights)
        every, size = list(range(len(data.transitions))), self._cuts.size + 1
        groups = _sharing(data, specific)
        # Each parameter is one of a transition's log rates and then slopes, on some transitions.
        self.slots = [
            (j, on) for on in ([every] if shared else [[k] for k in every]) for j in range(size)
        ]
        self.slots += [(size + term, on) for term, own in enumerate(groups) for on in own]
        self.loadings = np.zeros((len(every), size + scale.size, len(self.slots)))
        self.start, names = np.zeros(len(self.slots)), []
        rates = ["rate"] if cuts is None else [f"levels[{j}]" for j in range(size)]
        labels = [*(f"{n} (baseline)" if n in data.terms else n for n in rates), *data.terms]
        for at, (j, on) in enumerate(self.slots):
            where = ", ".join(data.transitions[k] for k in on)
            names.append(labels[j] if on == every else f"{labels[j]} on {where}")
            self.loadings[on, j, at] = 1.0 if j < size else 1 / scale[j - size]
            if j < size:
                rows = data.take(np.isin(data.transition, on))
                rows = rows if rows.stop.size else data
                time = rows.weights @ (rows.stop - rows.start)
                self.start[at] = np.log(recorded_events(rows) / time)
            elif shared and on != every:
                self.loadings[on, :size, at] = self.centre[j - size] / scale[j - size]
        self.names = names

    def _plain(self, transition: int, theta: Floats) -> Floats:
        """The log rates at the mean covariates, then the slopes."""
        return self.loadings[transition] @ theta

    def _slopes(self, transition: int, theta: Floats) -> Floats:
        return self._plain(transition, theta)[self._cuts.size + 1 :]

    def _levels(self, transition: int, theta: Floats) -> Floats:
        log_rates = self._plain(transition, theta)[: self._cuts.size + 1]
        return np.exp(log_rates - self.centre @ self._slopes(transition, theta))

    def hazard(self, theta: Floats, transition: int) -> Hazard:
        plain, size = self._plain(transition, theta), self._cuts.size + 1
        baseline = PiecewiseConstant(np.exp(plain[:size]), self._cuts)
        return with_effects(baseline, plain[size:], self.centre)

    def used_by(self, transition: int) -> Integers:
        return np.flatnonzero(self.loadings[transition].any(axis=0))

    def reported(self, theta: Floats) -> Floats:
        own = [
            np.concatenate([self._levels(k, theta), self._slopes(k, theta)])
            for k in range(len(self.loadings))
        ]
        return np.array([own[on[0]][j] for j, on in self.slots])

    def estimates(self, theta: Floats, root: Floats, flat: Floats) -> list[Estimate]:
        fit = JointFit.of(theta, root, flat, self._data.terms)
        return [self._estimate(fit, at) for at in range(len(self.loadings))]

    def _estimate(self, fit: JointFit, at: int) -> Estimate:
        baseline: Quantities = {"levels": (("segment",), partial(self._levels, at))}
        if self._is_exponential:
            baseline = {"rate": ((), lambda theta: self._levels(at, theta)[0])}
        details, uncertainty = fit.details(baseline), None
        if not self._is_exponential:
            details["change_points"] = ("change_point", self._cuts)
        if not self._data.is_replicate:
            estimate, root = fit.with_root(partial(self._plain, at))
            none_empty = np.zeros(self._cuts.size + 1)
            uncertainty = PiecewiseUncertainty(estimate, root, self.centre, self._cuts, none_empty)
        effects = fit.coefficients(partial(self._slopes, at), "log hazard ratio")
        return Estimate(self.hazard(fit.theta, at), details, effects, (), uncertainty)


class RateRegression(Regression):
    """One transition's first log rate, then how far each later one is from it."""

    def __init__(self, data: TransitionData, robust: bool | None, cuts: Floats | None) -> None:
        super().__init__(data, robust)
        self._is_exponential, self._cuts = cuts is None, np.empty(0) if cuts is None else cuts
        crude = recorded_events(data) / (data.weights @ (data.stop - data.start))
        self.begin_at(np.pad([np.log(crude)], (0, self._cuts.size)))

    def _log_rates(self, theta: Floats) -> Floats:
        return theta[0] + np.concatenate([[0], theta[1 : self._cuts.size + 1]])

    def _levels(self, theta: Floats) -> Floats:
        return np.exp(self._log_rates(theta) - self.centre @ self.slopes(theta))

    def _vanished(self, theta: Floats) -> list[str]:
        gone = self._log_rates(theta) < self.start[0] + np.log(_VANISHED)
        spans = zip(pairwise([0, *self._cuts, np.inf]), gone, strict=True)
        return [f"({a:g}, {b:g}]" for (a, b), is_gone in spans if is_gone]

    def baseline(self) -> Quantities:
        if self._is_exponential:
            return {"rate": ((), lambda theta: self._levels(theta)[0])}
        return {"levels": (("segment",), self._levels)}

    def details(self, fit: JointFit) -> dict[str, Any]:
        cuts = {} if self._is_exponential else {"change_points": ("change_point", self._cuts)}
        return super().details(fit) | cuts

    def hazard(self, theta: Floats, transition: int) -> Hazard:
        baseline = PiecewiseConstant(np.exp(self._log_rates(theta)), self._cuts)
        return with_effects(baseline, self.slopes(theta), self.centre)

    def uncertainty(self, fit: JointFit) -> Uncertainty:
        estimate, root = fit.with_root(lambda t: np.r_[self._log_rates(t), self.slopes(t)])
        none_empty = np.zeros(self._cuts.size + 1)
        return PiecewiseUncertainty(estimate, root, self.centre, self._cuts, none_empty)

    def at_edge(self, theta: Floats) -> bool:
        return 0 < len(self._vanished(theta)) <= self._cuts.size

    def estimates(self, theta: Floats, root: Floats, flat: Floats) -> list[Estimate]:
        (estimate,) = super().estimates(theta, root, flat)
        if not self.at_edge(theta):
            return [estimate]
        text = (
            f"the fitted rate runs to 0 in {', '.join(self._vanished(theta))}. Remove a cut there."
        )
        return [replace(estimate, notes=[Note(text, warning=True)], uncertainty=None)]


def _sharing(data: TransitionData, specific: Specific) -> list[list[list[int]]]:
    """Per term, the sets of transitions that have one effect."""
    every = list(range(len(data.transitions)))
    apart: dict[int, list[int]] = {}
    if isinstance(specific, Mapping):
        known = ["".join(name.split()) for name in data.transitions]
        for term, names in specific.items():
            for name in names:
                if "".join(name.split()) not in known:
                    raise FitError(
                        f"`specific` names '{name}', which is not among this key's transitions "
                        f"({', '.join(data.transitions)})."
                    )
            own = sorted({known.index("".join(name.split())) for name in names})
            apart |= dict.fromkeys(data.find_terms([term], "specific"), own)
    elif list(specific) == ["all"]:
        apart = dict.fromkeys(range(len(data.terms)), every)
    else:
        apart = dict.fromkeys(data.find_terms(specific, "specific"), every)
    groups = []
    for column in range(len(data.terms)):
        own = apart.get(column, [])
        rest = [k for k in every if k not in own]
        groups.append([rest] * bool(rest) + [[k] for k in own])
    return groups
