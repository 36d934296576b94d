"""Whether each test holds its level in the null run."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import bdtrc

from msengine._notes import Note
from msengine.trial.analysis._decisions import Evidence
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._hypotheses import Hypothesis

# The chance of a warning where every test is exact, and the excess that is worth one.
_FALSE_ALARM = 0.005
_MATERIAL = 1.1


def excess_type_i_error(
    design: TrialDesign, evidence: Iterable[tuple[Hypothesis, Evidence]]
) -> Iterator[Note]:
    """Each test is judged alone: with all arms alike, a closed gate would hide a faulty one."""
    alphas = design.hypotheses.alphas
    for at, (hypothesis, own) in enumerate(evidence):
        most = design.hypotheses.levels(np.arange(alphas.size) != at)[at]
        rejected = own.alone(alpha := float(alphas[at] or most))[:, -1]
        count, trials = int(rejected.sum()), rejected.size
        share = count / trials
        if (
            share > _MATERIAL * alpha
            and bdtrc(count - 1, trials, alpha) < _FALSE_ALARM / alphas.size
        ):
            text = (
                f"{design.label(hypothesis)}: the type I error of this "
                f"test{' alone' * (len(design.analyses) > 1)} is "
                f"{share:.2%} (Monte Carlo error {(share * (1 - share) / trials) ** 0.5:.2%}), "
                f"clearly above its alpha of {alpha:.2%}, so the power is overstated too. "
                "Few events, unequal allocation or unequal dropout can do that. "
                "Choose another `test`, or lower `alpha`."
            )
            yield Note(text, True, "type_i_error", count)
