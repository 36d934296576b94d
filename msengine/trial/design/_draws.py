"""A design for each draw of the arms' fitted hazards."""

from collections.abc import Sequence

from msengine._errors import MsengineError
from msengine.estimate._bootstrap import Models
from msengine.estimate._draws import replicate_models
from msengine.estimate._plan import blame
from msengine.model._fitted import Fit, results_of
from msengine.spec._section import source_of
from msengine.spec._trial import TrialSpec
from msengine.trial.design._design import TrialDesign, make_design


def drawn_designs(spec: TrialSpec) -> list[TrialDesign]:
    """As many as every model has draws, and no more than there are trials."""
    draws = _draws_by_fit(spec)
    if not draws:
        raise source_of(spec).error(
            ("arms",),
            "assurance averages over the uncertainty of fitted hazards, and these are all typed. "
            "Give an arm a fitted `model`, or use `simulate`.",
        )
    designs = []
    for at in range(min(spec.replicates, *map(len, draws.values()))):
        drawn = {fit: Fit(results_of(fit).with_models(own[at])) for fit, own in draws.items()}
        arms = {
            name: arm.model_copy(update={"model": drawn.get(arm.model, arm.model)})
            for name, arm in spec.arms.items()
        }
        designs.append(make_design(spec.model_copy(update={"arms": arms})))
    return designs


def _draws_by_fit(spec: TrialSpec) -> dict[Fit, Sequence[Models]]:
    """Of each whole fit, so that the arms that rest on it share a draw, whatever their groups."""
    draws: dict[Fit, Sequence[Models]] = {}
    for name, arm in spec.arms.items():
        if arm.model is None or arm.model in draws:
            continue
        results = results_of(arm.model)
        if any(fitted.estimator for fitted in results.first.transitions):
            with blame(source_of(spec), ("arms", name, "model"), MsengineError):
                draws[arm.model] = replicate_models(results)
    return draws
