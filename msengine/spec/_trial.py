"""The trial spec."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from msengine.spec._analysis import AnalysisSpec
from msengine.spec._arm import MOST_PATIENTS, ArmSpec, Dropout, HazardRatios
from msengine.spec._cut import CutSpec
from msengine.spec._hazard import MOST_PIECES
from msengine.spec._model import Initial
from msengine.spec._section import Document, KeyProblem, Name, Names, Section, as_list

MOST_ARMS, MOST_ANALYSES, MOST_CUTS, MOST_STRATA = 20, 20, 40, 100
MOST_REPLICATES = 10_000_000
MOST_MISSED = 0.9

Times = Annotated[list[PositiveFloat], BeforeValidator(as_list), Field(max_length=MOST_PIECES)]


class Accrual(Section):
    """When patients enter: independently, with a density in proportion to the rates."""

    duration: NonNegativeFloat | None = None
    """The length of accrual. With it, `rates` are only relative."""
    rates: Annotated[list[NonNegativeFloat], BeforeValidator(as_list)] = Field([1.0], min_length=1)
    """Patients per unit of time, up to each change point and after the last."""
    change_points: Times = []
    """Ascending times at which the rate changes."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.duration is None and "rates" not in self.model_fields_set:
            raise ValueError("give a `duration`, `rates`, or both.")
        if len(self.rates) != len(self.change_points) + 1:
            raise KeyProblem(("rates",), "there must be one more rate than change points.")
        if any(a >= b for a, b in pairwise(self.change_points)):
            raise KeyProblem(("change_points",), "must be ascending. Sort them.")
        if self.rates[-1] == 0:
            raise KeyProblem(("rates",), "the last must be above 0. End accrual with `duration`.")
        if (
            self.duration is not None
            and self.change_points
            and self.change_points[-1] >= self.duration
        ):
            raise KeyProblem(("change_points",), "must come before the end of `duration`.")
        return self


class Scans(Section):
    """Visits, in time since a patient's entry. A move into a scanned state is seen at the next."""

    every: PositiveFloat | None = None
    """The gap between visits, after any `times`. By default their last gap."""
    times: Times = []
    """The first visits."""
    window: NonNegativeFloat = 0.0
    """Each visit falls uniformly within this time of its date. At most half the shortest gap."""
    missed: float = Field(0.0, ge=0, le=MOST_MISSED)
    """The chance of missing each visit, independently of the others and of the disease."""
    states: Names | None = None
    """The states seen only at visits. By default all that can be entered and left."""
    censor_at_last_visit: bool = True
    """Whether an endpoint with such a state is censored at the last visit, or at the data cut."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.every is None and not self.times:
            raise ValueError("give `every`, `times`, or both.")
        if any(a >= b for a, b in pairwise(self.times)):
            raise KeyProblem(("times",), "must be ascending. Sort them.")
        gaps = [b - a for a, b in pairwise([0.0, *self.times])]
        gaps.append(self.every or gaps[-1])
        # Entry does not move, so the first visit has the whole of its gap.
        widest = min(gaps[0], min(gaps[1:] or gaps) / 2)
        if self.window > widest * (1 + 1e-9):
            problem = f"would let visits change order. Lower it to {widest:.10g} or less."
            raise KeyProblem(("window",), problem)
        return self


class Stratum(Section):
    """A part of every arm. A number is its share."""

    share: PositiveFloat
    """Its share of the patients; the shares sum to 1."""
    hazard_ratio: HazardRatios = {}
    """Its multiplier per transition in every arm, or one number for all."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        return content if isinstance(content, Mapping) else {"share": content}


class TrialSpec(Document):
    """A randomised trial to simulate."""

    time_unit: str | None = Field(None, min_length=1, max_length=30)
    """What the times are in, such as `months`. By default the `unit` of a fitted model's data, with
    which it must agree. The spec's own times are never converted; `monitor` converts data that have
    another `unit`."""
    states: Names | None = None
    """The states. By default those of the first arm's model."""
    endpoints: dict[Name, Names] | None = None
    """Each is the time until any of its states is first entered. By default the model's."""
    initial: Initial | None = None
    """A state, or a probability per state. By default the model's, else the first state."""
    arms: dict[Name, ArmSpec] = Field(min_length=2, max_length=MOST_ARMS)
    """The first is the control; each other is compared with it."""
    patients: int | None = Field(None, ge=2, le=MOST_PATIENTS)
    """The total, shared out by `allocation`, in place of a `size` per arm."""
    strata: dict[Name, Stratum] = Field({}, max_length=MOST_STRATA)
    """Parts of every arm, within which randomisation is balanced. An analysis can take some."""
    accrual: Accrual = Accrual(duration=0)
    """By default everyone enters at time 0."""
    dropout: Dropout | None = None
    """Loss to follow-up."""
    endpoint_dropout: dict[Name, Dropout] = {}
    """By endpoint: further loss for it alone, as when scans stop while survival is still followed."""
    scans: Scans | None = None
    """By default every move is seen at once."""
    cuts: dict[Name, CutSpec] = Field({}, max_length=MOST_CUTS)
    """Data cuts by name, which analyses can share."""
    analyses: dict[Name, AnalysisSpec] = Field(min_length=1, max_length=MOST_ANALYSES)
    """The hypotheses, by name."""
    multiplicity: Literal["split", "hierarchy", "pass_on", "graph"] = "split"
    """Each at its own alpha; each only once those above it are rejected; with the alpha of a rejected
    one shared equally among the rest; or with it passed along each analysis's `passes_to`."""
    look_back: bool = True
    """Whether a hypothesis that gains alpha has its earlier looks read again, even once its analysis
    has finished. If false, the alpha serves only looks at that time or later."""
    comparisons: Literal["unadjusted", "bonferroni"] | None = None
    """For an analysis of several arms: each comparison at the full alpha (the default, with a
    warning), or at an equal share of it."""
    replicates: int = Field(10_000, ge=1, le=MOST_REPLICATES)
    """Simulated trials."""
    seed: int = Field(1, ge=0, lt=2**63)
    """The same spec and seed give the same result, on any number of workers."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        if isinstance(content, Mapping) and "transitions" in content:
            raise KeyProblem(("transitions",), "belongs to a model spec. Use `fit` for this one.")
        return content

    @model_validator(mode="after")
    def _check(self) -> Self:
        total = sum(stratum.share for stratum in self.strata.values())
        if self.strata and abs(total - 1) > 1e-6:
            raise KeyProblem(("strata",), f"the shares must sum to 1, not {total:g}.")
        if (level := family_level(self)) >= 0.5:
            problem = f"the alphas sum to {level:g}. They are one-sided: lower them."
            raise KeyProblem(("analyses",), problem)
        return self


def family_level(spec: TrialSpec) -> float:
    """The one-sided family-wise level over the analyses."""
    alphas = [analysis.alpha for analysis in spec.analyses.values()]
    return max(alphas) if spec.multiplicity == "hierarchy" else sum(alphas)
