"""A design for each draw of the arms' fitted hazards."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from msengine._errors import MsengineError
from msengine.estimate._bootstrap import Models
from msengine.estimate._draws import replicate_models
from msengine.estimate._plan import blame
from msengine.estimate._results import Results
from msengine.model._fitted import Fit, results_of
from msengine.spec._section import source_of
from msengine.spec._trial import TrialSpec
from msengine.trial.design._cells import make_cells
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
    design, designs = make_design(spec), []
    for at in range(min(spec.replicates, *map(len, draws.values()))):
        drawn = {fit: Fit(results_of(fit).with_models(own[at])) for fit, own in draws.items()}
        arms = {
            name: arm.model_copy(update={"model": drawn.get(arm.model, arm.model)})
            for name, arm in spec.arms.items()
        }
        cells = make_cells(spec.model_copy(update={"arms": arms}), null=False, is_draw=True)[2]
        designs.append(replace(design, cells=cells))
    return designs


def _draws_by_fit(spec: TrialSpec) -> dict[Fit, Sequence[Models]]:
    """Of each whole fit, so that the arms that rest on it share a draw, whatever their groups."""
    draws: dict[Fit, Sequence[Models]] = {}
    studies: dict[Hashable, int] = {}
    for name, arm in spec.arms.items():
        if arm.model is None or arm.model in draws:
            continue
        results = results_of(arm.model)
        if not any(fitted.estimator for fitted in results.first.transitions):
            continue
        with blame(source_of(spec), ("arms", name, "model"), MsengineError):
            own = replicate_models(results)
        # Two fits with one seed resample the same ranks, which would cancel much of the
        # uncertainty of their difference. So each study begins at another draw.
        first = studies.setdefault(_study(results), len(studies)) % len(own)
        draws[arm.model] = [*own[first:], *own[:first]]
    return draws


def _study(results: Results) -> Hashable:
    """Tells data sets apart. It is the same for a fit, its groups and its saved copies."""
    whole = results.part_of[0] if results.part_of else results
    return tuple(
        (model.subjects, model.follow_up, *(fitted.events for fitted in model.transitions))
        for model in whole.models.values()
    )
