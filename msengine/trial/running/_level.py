"""Whether each test holds its level in the null run."""

from collections.abc import Iterator

from scipy.special import bdtrc

from msengine._notes import Note
from msengine.trial.analysis._decisions import Decisions, rejects_alone
from msengine.trial.analysis._statistics import Statistics
from msengine.trial.design._design import TrialDesign

# The chance of a warning where every test is exact, and the excess that is worth one.
_FALSE_ALARM = 0.005
_MATERIAL = 1.1


def excess_type_i_error(
    design: TrialDesign, statistics: Statistics, decisions: Decisions
) -> Iterator[Note]:
    """Each test is judged alone: with all arms alike, a closed gate would hide a faulty one."""
    hypotheses = len(decisions.rules) * len(design.analyses)
    for arm, rules in enumerate(decisions.rules):
        for at, (name, rule) in enumerate(zip(design.analyses, rules, strict=True)):
            alpha = float(decisions.alphas[at] or decisions.alphas.sum())
            rejected = rejects_alone(
                rule, alpha, statistics["z"][:, arm, at], statistics["hazard_ratio"][:, arm, at]
            )
            count, trials = int(rejected.sum()), rejected.size
            share = count / trials
            if (
                share > _MATERIAL * alpha
                and bdtrc(count - 1, trials, alpha) < _FALSE_ALARM / hypotheses
            ):
                place = f"{design.arms[arm + 1]}, {name}" if len(design.arms) > 2 else name
                text = (
                    f"{place}: the type I error of this test{' alone' * (len(rules) > 1)} is "
                    f"{share:.2%} (Monte Carlo error {(share * (1 - share) / trials) ** 0.5:.2%}), "
                    f"clearly above its alpha of {alpha:.2%}, so the power is overstated too. "
                    "Few events, unequal allocation or unequal dropout can do that. "
                    "Choose another `test`, or lower `alpha`."
                )
                yield Note(text, True, "type_i_error", count)
