"""A batch of draws whose hazards have multipliers that change on the study clock."""

from collections.abc import Sequence

import numpy as np

from msengine._types import Floats
from msengine.predict._batch import Batch
from msengine.predict._process import Transition


class ScaledBatch(Batch):
    """On a reset clock each cohort then has a law of its own, so every one is followed."""

    def scale_like(self, transitions: Sequence[Transition]) -> None:
        """Take each cell's mean multiplier from these, one per transition of the process."""
        self._ratios = np.zeros((len(self._kept), self.nodes.size))
        for ratios, at in zip(self._ratios, self._kept, strict=True):
            for period, end in transitions[at].spans():
                within = np.diff(np.clip(self.nodes, period.start, end))
                ratios[1:] += period.ratio * within / np.diff(self.nodes)

    def _occupation(self, gathered: Floats) -> Floats:
        draws, paths = gathered.shape[:2]
        sums, everyone = np.ascontiguousarray(gathered.transpose(2, 3, 0, 1)), np.arange(paths)
        occupation = np.zeros((self.nodes.size, self._states, draws, paths))
        occupation[0, self._first, :, everyone] = 1.0
        cohorts, arrived = occupation.swapaxes(0, 1).copy(), np.zeros(occupation.shape[1:])
        reached = np.zeros((len(sums), self.nodes.size, draws, paths))
        for k in np.flatnonzero(self._reset).tolist():
            reached[k, 0] = sums[k, self._own[:, 0], :, everyone].T
        for node in range(1, self.nodes.size):
            for state in self._order:
                exits = np.flatnonzero(self._edges[:, 0] == state).tolist()
                # Where only the study clock counts, all earlier cohorts are one.
                last = node if self._reset[exits].any() else 1
                present = cohorts[state, : last + 1]
                present[last], arrived[state] = arrived[state], 0.0
                steps = [self._step(sums[k], reached[k], k, node, last) for k in exits]
                total = sum(steps, np.full(present.shape, 1e-300))
                leaving = -present * np.expm1(-total)
                present -= leaving
                for k, step in zip(exits, steps, strict=True):
                    arrived[self._edges[k, 1]] += (leaving * (step / total)).sum(axis=0)
                if not self._reset[exits].any():
                    present[0], present[1] = present.sum(axis=0), 0.0
            occupation[node] = cohorts[:, : node + 1].sum(axis=1) + arrived
        return occupation.transpose(2, 3, 0, 1).copy()

    def _step(self, sums: Floats, reached: Floats, k: int, node: int, last: int) -> Floats:
        """(cohorts, draws, paths): the hazard in a cell. The last cohort arrives in its middle."""
        if not self._reset[k]:
            step = np.repeat((sums[node] - sums[node - 1])[None], last + 1, axis=0)
            step[last] /= 2
        else:
            below, share = (
                self._waited[0, node, :node].astype(np.int64),
                self._waited[1, node, :node],
            )
            first = sums[self._own[:, node], :, np.arange(self._first.size)].T
            later = sums[below] + share[:, None, None] * (sums[below + 1] - sums[below])
            now = np.concatenate([first[None], later])
            step, reached[: node + 1] = now - reached[: node + 1], now
        return self._ratios[k, node] * np.maximum(step, 0.0)
