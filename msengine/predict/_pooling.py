"""A few interpolation nodes for the many risk multipliers of a population, where only its mean is wanted."""

from dataclasses import dataclass, replace

import numpy as np

from msengine._types import Floats, Integers
from msengine.hazards import Proportional
from msengine.predict._process import FixedCovariates, Transition

_ERROR = 1e-12


@dataclass(frozen=True)
class Pool:
    """`transition` has a profile per node, whose log risks are the `nodes`."""

    transition: Transition
    nodes: Floats
    log_risks: Floats

    def shares(self, profiles: Integers) -> Floats:
        """(nodes, profiles): a profile's chance of staying is this mixture of theirs."""
        gaps = self.log_risks[profiles] - self.nodes[:, None]
        # The barycentric formula for Chebyshev points; a profile on a node is that node.
        signs = (-1.0) ** np.arange(self.nodes.size)
        signs[[0, -1]] /= 2
        on_node = gaps == 0
        terms = np.where(on_node.any(axis=0), on_node, signs[:, None] / (gaps + on_node))
        return terms / terms.sum(axis=0)


def pool_risks(transition: Transition, profiles: int) -> Pool | None:
    """None unless every profile has a fixed multiple of one hazard."""
    if transition.periods[0].covariates.uses_entry_time:
        return None
    found = transition.factorised(np.arange(profiles), np.zeros(profiles))
    if found is None or not (found[1] > 0).all():
        return None
    plain, log_risks = found[0], np.log(np.broadcast_to(found[1], profiles))
    nodes = np.unique(log_risks)
    if nodes.size > 1 and (needed := _points_needed(np.ptp(nodes) / 2)) < nodes.size:
        nodes = nodes[0] + np.ptp(nodes) * (1 - np.cos(np.linspace(0, np.pi, needed))) / 2
    covariates = FixedCovariates(nodes[:, None])
    periods = tuple(replace(period, covariates=covariates) for period in plain.periods)
    at_nodes = replace(plain, hazard=Proportional(plain.hazard, np.ones(1)), periods=periods)
    return Pool(at_nodes, nodes, log_risks)


def _points_needed(half_width: float) -> int:
    """Whatever H, exp(-H e^x) is at most 1 within pi / 2 of the real line, which bounds the error."""
    decay = np.arcsinh(np.pi / 2 / max(half_width, 1e-3))
    return int(np.log(4 / (_ERROR * np.expm1(decay))) / decay) + 2
