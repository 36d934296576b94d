"""Numerical kernels that estimators share."""

from typing import TYPE_CHECKING

from msengine._moved import forwarded
from msengine.numerics._compile import compiled
from msengine.numerics._cox import CoxFit, fit_cox
from msengine.numerics._exposure import Exposure
from msengine.numerics._intervals import percentile_interval
from msengine.numerics._lasso_cox import lasso_cox_path
from msengine.numerics._newton import Maximum, maximise, require_full_rank, sandwich, standardise
from msengine.numerics._partial_likelihood import PartialLikelihood
from msengine.numerics._penalised import Loss, Penalised
from msengine.numerics._risk_sets import RiskSets
from msengine.numerics._splines import natural_spline_basis
from msengine.numerics._total_variation import total_variation_prox
from msengine.parallel._runner import run_blocks

if TYPE_CHECKING:
    from msengine.plugin._penalty_path import PenaltyPath
    from msengine.plugin._risk_tables import RiskTables
else:
    __getattr__ = forwarded(
        __name__,
        {
            "PenaltyPath": "msengine.plugin._penalty_path",
            "RiskTables": "msengine.plugin._risk_tables",
        },
    )

__all__ = [
    "CoxFit",
    "Exposure",
    "Loss",
    "Maximum",
    "PartialLikelihood",
    "Penalised",
    "PenaltyPath",
    "RiskSets",
    "RiskTables",
    "compiled",
    "fit_cox",
    "lasso_cox_path",
    "maximise",
    "natural_spline_basis",
    "percentile_interval",
    "require_full_rank",
    "run_blocks",
    "sandwich",
    "standardise",
    "total_variation_prox",
]
