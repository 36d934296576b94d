"""A trial's analyses: what each compares, among whom, by which tests and at which cuts."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from msengine._text import counted, suggestion
from msengine.estimate._plan import blame
from msengine.plugin._registry import registry
from msengine.plugin._trial_test import MarginTest, TrialTest
from msengine.spec._analysis import AnalysisSpec, TestSpec
from msengine.spec._section import source_of, validate
from msengine.spec._source import KeyPath
from msengine.spec._spending import Spending
from msengine.spec._trial import TrialSpec


@dataclass(frozen=True)
class Estimand:
    """An endpoint, and whether patients absorbed outside it stay at risk or are censored."""

    endpoint: str
    stays_at_risk: bool = False


@dataclass(frozen=True)
class Population:
    """Positions among the trial's arms, the control's 0 first, and among its strata."""

    arms: tuple[int, ...]
    strata: tuple[int, ...]

    def has(self, arm: int, stratum: int) -> bool:
        return arm in self.arms and stratum in self.strata


@dataclass(frozen=True)
class LookTest:
    """A test with its options."""

    method: TrialTest
    options: Any

    @property
    def is_stratified(self) -> bool:
        return self.method.is_stratified(self.options)

    @property
    def effect(self) -> str | None:
        """What it compares; unknown for a plugin's."""
        return self.method.effect if isinstance(self.method, MarginTest) else None

    def is_like(self, other: "LookTest") -> bool:
        return self.method.name == other.method.name and self.options == other.options


@dataclass(frozen=True)
class Analysis:
    """`cuts` and `tests` have an entry per look; the former are positions among the trial's cuts."""

    spec: AnalysisSpec
    endpoint: str
    population: Population
    cuts: tuple[int, ...]
    tests: tuple[LookTest, ...]

    @property
    def estimand(self) -> Estimand:
        return Estimand(self.endpoint, self.spec.competing == "at_risk")

    @property
    def looks(self) -> int:
        return len(self.cuts)

    @property
    def has_one_test(self) -> bool:
        return all(test.is_like(self.tests[0]) for test in self.tests)

    @property
    def is_logrank(self) -> bool:
        """Unweighted, at every look."""
        return all(test.method.name == "logrank" for test in self.tests)

    @property
    def compares_proportions(self) -> bool:
        """Its event is a success, such as a response, and the time to it does not matter."""
        return self.tests[-1].effect == "proportion"


def read_analysis(
    spec: TrialSpec, name: str, endpoints: Collection[str], cuts: tuple[int, ...]
) -> Analysis:
    own, at = spec.analyses[name], ("analyses", name)
    if (endpoint := own.endpoint or name) not in endpoints:
        problem = f"there is no endpoint '{endpoint}'. {suggestion(endpoint, endpoints)}"
        raise source_of(spec).error(at, problem)
    _check_looks(spec, name, len(cuts))
    if own.tests:
        tests = [_test(spec, test, (*at, "tests", look)) for look, test in enumerate(own.tests)]
    else:
        tests = [_test(spec, own.test, (*at, "test"))] * len(cuts)
    _check_effects(spec, name, tests)
    return Analysis(own, endpoint, _population(spec, name), cuts, tuple(tests))


def _population(spec: TrialSpec, name: str) -> Population:
    own, (control, *treated) = spec.analyses[name], spec.arms
    arms = [arm for arm in own.arms or treated if arm != control] or [control]
    for key, given, known in (("arms", arms, treated), ("strata", own.strata or (), spec.strata)):
        for unknown in (each for each in given if each not in known):
            what = "arm to compare with the control" if key == "arms" else "stratum"
            remedy = suggestion(unknown, known) if known else "Give the trial `strata`."
            raise source_of(spec).error(
                ("analyses", name, key), f"'{unknown}' is no {what}. {remedy}"
            )
    strata = [at for at, each in enumerate(spec.strata) if each in (own.strata or spec.strata)]
    compared = [at for at, arm in enumerate(spec.arms) if arm in arms]
    return Population((0, *compared), tuple(strata or [0]))


def _check_looks(spec: TrialSpec, name: str, looks: int) -> None:
    """Whatever is given per look must fit their number."""
    source, own, at = source_of(spec), spec.analyses[name], ("analyses", name)
    futility = own.futility
    per_look: dict[KeyPath, Sequence[object] | None] = {
        ("information",): own.information,
        ("tests",): own.tests,
        ("spending", "cumulative"): own.spending.cumulative,
        ("futility", "spending", "cumulative"): futility.spending.cumulative if futility else None,
    }
    for key, given in per_look.items():
        if given and len(given) != looks:
            raise source.error((*at, *key), f"give one for each of the {counted(looks, 'look')}.")
    if futility and (bounds := futility.z or futility.hazard_ratio) and len(bounds) != looks - 1:
        raise source.error(
            (*at, "futility"), f"give one for each of the {looks - 1} interim looks."
        )
    if futility and looks == 1:
        raise source.error((*at, "futility"), "needs an interim look. Add one, or remove this.")
    if own.futility_only and own.futility_only[-1] >= looks:
        problem = f"must be among the {counted(looks - 1, 'interim look')}. Count from 1."
        raise source.error((*at, "futility_only"), problem)
    if own.futility_only and not futility:
        raise source.error((*at, "futility_only"), "needs `futility` bounds. Add them.")
    totals: list[tuple[KeyPath, Spending, str, float]]
    totals = [(("spending",), own.spending, "alpha", own.alpha)]
    if futility and futility.beta:
        totals.append((("futility", "spending"), futility.spending, "beta", futility.beta))
    for key, spending, word, total in totals:
        if spending.cumulative and total and spending.cumulative[-1] not in (1, total):
            problem = f"must end with the analysis's {word} of {total:g} or, as shares, with 1."
            raise source.error((*at, *key, "cumulative"), problem)


def _test(spec: TrialSpec, given: TestSpec, at: KeyPath) -> LookTest:
    source = source_of(spec)
    with blame(source, at):
        method: TrialTest = registry().find("trial_test", given.name)
    test = LookTest(method, validate(method.Options, given.model_extra or {}, source, at))
    if test.is_stratified and not spec.strata:
        raise source.error(at, "is stratified, but the trial has no `strata`. Add them.")
    return test


def _check_effects(spec: TrialSpec, name: str, tests: Sequence[LookTest]) -> None:
    source, own, at = source_of(spec), spec.analyses[name], ("analyses", name)
    effects = {test.effect for test in tests}
    if "proportion" in effects and len(effects) > 1:
        problem = "`proportion` takes an event as a success, and the others as a harm. Split them."
        raise source.error((*at, "tests"), problem)
    if "proportion" in effects and own.futility and own.futility.hazard_ratio:
        raise source.error((*at, "futility"), "a proportion has no hazard ratio. Give `z` bounds.")
    if own.margin is None:
        return
    if None in effects:
        problem = "needs one of the engine's own tests, since a plugin's does not take one."
    elif len(effects) > 1:
        problem = "has no one meaning for these `tests`. Use tests of one measure of effect."
    elif effects == {"hazard ratio"} and own.margin <= 1:
        problem = "is the hazard ratio to rule out, such as 1.2. Raise it above 1."
    elif effects <= {"survival", "proportion"} and own.margin >= 1:
        problem = "is a loss in probability for this test, such as 0.1. Lower it below 1."
    else:
        return
    raise source.error((*at, "margin"), problem)
