"""What the parametric estimators share: the choice between their own fit and the general one."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from msengine.plugin import Estimate, Estimator, Family, FitError, Options, TransitionData
from msengine_classical._cure import CureFamily, describe_cure
from msengine_classical._families import Regression
from msengine_classical._likelihood import CAPABILITIES, LikelihoodOptions
from msengine_classical._numerical_fit import fit_numerically


class Parametric(Estimator):
    Options: ClassVar[type[Options]] = LikelihoodOptions
    capabilities = replace(CAPABILITIES, excess_hazard=True)

    @abstractmethod
    def regression(self, data: TransitionData, options: Any) -> Regression:
        """The family without cure."""

    def fit_plain(self, data: TransitionData, options: Any) -> Estimate | Sequence[Estimate]:
        """Without cure or background. An estimator that has exact derivatives uses them here."""
        return fit_numerically(partial(self.regression, options=options), data)

    def fit(
        self, data: TransitionData, options: LikelihoodOptions, rng: np.random.Generator
    ) -> Estimate | Sequence[Estimate]:
        if options.cure is None and data.background is None:
            return self.fit_plain(data, options)
        return fit_numerically(partial(self._with_cure, options=options), data)

    def family(self, data: TransitionData, options: Any) -> Family:
        return self._with_cure(data, options)

    def describe(self, details: xr.Dataset) -> str:
        return describe_cure(details)

    def _with_cure(self, data: TransitionData, options: LikelihoodOptions) -> Regression:
        if len(data.transitions) > 1:
            raise FitError(
                "`cure` and excess hazards are for one transition. Give each its own key."
            )
        if options.cure is None:
            return self.regression(data, options)
        build = partial(self.regression, options=options)
        return CureFamily(data, build, options.cure == "mixture")
