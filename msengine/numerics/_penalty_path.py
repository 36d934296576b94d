"""The warm-started path of a total-variation penalty, and its cross-validation."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from msengine._notes import Note
from msengine._text import listing
from msengine._types import Booleans, Floats, Integers
from msengine.numerics._penalised import Loss, Penalised, minimise_penalised
from msengine.numerics._runner import run_blocks

_PATH_LENGTH, _PATH_END = 30, 0.005
_FOLD_TOLERANCE = 1e-5
# The path is given up this many strengths after the best one.
_PATIENCE = 5
_RUNAWAY = 7.0  # a log hazard ratio per standard deviation
_ROWS_WORTH_THREADS = 20_000


@dataclass(frozen=True)
class PenaltyPath:
    """Fits under multiples of one set of `weights`; a weight of 0 is never penalised.

    With `refit`, each fit is made again without a penalty on the changes that it kept.
    """

    weights: Floats
    refit: bool = False

    def simplest(self, loss: Loss, tolerance: float = 1e-9) -> Penalised:
        """The fit under an infinite penalty."""
        return minimise_penalised(
            loss, np.where(self.weights > 0, np.inf, 0.0), np.zeros(self.weights.shape), tolerance
        )

    def strengths(self, simplest: Penalised) -> Floats:
        """Falling from the least at which the fit is the simplest."""
        slopes = np.abs(np.cumsum(simplest.gradient[:, ::-1], axis=1)[:, ::-1])
        largest = (slopes[self.weights > 0] / self.weights[self.weights > 0]).max(initial=1e-12)
        return largest * (1 + 1e-6) * np.geomspace(1, _PATH_END, _PATH_LENGTH)

    def follow(
        self, loss: Loss, start: Penalised, strengths: Iterable[float], tolerance: float
    ) -> Iterator[tuple[Penalised, Penalised]]:
        """For each strength, the penalised fit and the final one, which is its refit if asked for."""
        final = found = start
        for strength in strengths:
            earlier, found = (
                found,
                minimise_penalised(loss, self._scaled(strength), found, tolerance),
            )
            if not self.refit:
                final = found
            elif not np.array_equal(kept := found.changes != 0, earlier.changes != 0):
                final = minimise_penalised(
                    loss, np.where(kept | (self.weights == 0), 0.0, np.inf), found, tolerance
                )
            yield found, final

    def fit(self, loss: Loss, strength: float) -> tuple[Penalised, Penalised]:
        """The penalised and the final fit at one strength, which may be 0 or infinite."""
        found = self.simplest(loss)
        if strength == np.inf:
            return found, found
        on_the_way = self.strengths(found)[::3]
        for larger in on_the_way[on_the_way > strength] if strength else ():
            found = minimise_penalised(loss, self._scaled(larger), found, _FOLD_TOLERANCE)
        found = minimise_penalised(loss, self._scaled(strength), found)
        if not self.refit or strength == 0:
            return found, found
        return found, minimise_penalised(
            loss, np.where((found.changes != 0) | (self.weights == 0), 0.0, np.inf), found
        )

    def cross_validate(
        self, whole: Loss, part: Callable[[Booleans], Loss], fold: Integers
    ) -> tuple[Floats, Floats]:
        """The strengths tried, and the held-out loss per subject at each.

        `part` makes the loss of some rows. What is held out is the whole loss less the training
        part's, which also serves losses, such as a partial likelihood, that are no sum over subjects.
        """
        strengths = self.strengths(self.simplest(whole, _FOLD_TOLERANCE))
        paths = [
            self._held_out(whole, partial(part, fold != at), strengths) for at in np.unique(fold)
        ]
        workers, scores = None if fold.size >= _ROWS_WORTH_THREADS else 1, list[float]()
        while len(scores) < strengths.size and (
            not scores or len(scores) - np.argmin(scores) <= _PATIENCE
        ):
            scores.append(
                sum(
                    run_blocks(
                        lambda block, _: next(paths[block.start]), len(paths), 0, workers=workers
                    )
                )
            )
        return strengths[: len(scores)], np.array(scores)

    @staticmethod
    def cautions(
        penalised: Penalised, final: Penalised, terms: Sequence[str], exempt: Iterable[int] = ()
    ) -> list[Note]:
        """Warnings of an optimum not reached, and of log-scale effects that ran off; `exempt` may."""
        notes = []
        if not (penalised.converged and final.converged):
            worst = max(penalised.violation, final.violation)
            notes.append(
                Note(
                    f"the optimality conditions are met only to {worst:.1g}. Use a larger penalty.",
                    True,
                )
            )
        if runaway := sorted(
            set(np.flatnonzero(np.abs(final.beta).max(axis=1) > _RUNAWAY).tolist()) - set(exempt)
        ):
            named = listing(f"'{terms[at]}'" for at in runaway)
            notes.append(
                Note(
                    f"an effect of {named} is all but infinite (separation). Use a larger penalty.",
                    True,
                )
            )
        return notes

    def _held_out(
        self, whole: Loss, make_training: Callable[[], Loss], strengths: Floats
    ) -> Iterator[float]:
        training, scored, score = make_training(), None, np.inf
        for _, final in self.follow(
            training, self.simplest(training, _FOLD_TOLERANCE), strengths, _FOLD_TOLERANCE
        ):
            if final is not scored:
                with np.errstate(all="ignore"):
                    score = (
                        whole.evaluate(final.beta, False)[0]
                        - final.loss * training.size / whole.size
                    )
            scored = final
            yield score if np.isfinite(score) else np.inf

    def _scaled(self, strength: float) -> Floats:
        return np.where(
            np.isinf(self.weights), np.inf, strength * np.nan_to_num(self.weights, posinf=0.0)
        )
