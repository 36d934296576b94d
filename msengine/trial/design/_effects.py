"""The treatment effects of the arms, within one stratum."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from msengine._text import suggestion
from msengine.estimate._plan import blame
from msengine.spec._arm import has_ratio
from msengine.spec._graph import Graph
from msengine.spec._section import source_of
from msengine.spec._source import KeyPath
from msengine.spec._trial import TrialSpec
from msengine.trial.design._arms import Subgroup, ancestry, read_ratios
from msengine.trial.design._endpoint_ratios import with_endpoint_ratios
from msengine.trial.design._misses import Miss
from msengine.trial.design._stages import Endpoints, ratios_by_endpoint, stages_of


@dataclass(frozen=True)
class Effect:
    """What an arm changes in the hazards that it starts from. `at` is the section with the ratio."""

    at: KeyPath
    hazard_ratio: Mapping[str, float]
    endpoint_hazard_ratio: Mapping[str, float]
    lag: float


@dataclass(frozen=True)
class Treated:
    """An arm's patients, the ratios that its own effect gives endpoints, and where those cannot hold."""

    subgroups: list[Subgroup]
    endpoint_ratios: Mapping[str, float]
    misses: tuple[Miss, ...]


def effect_of(spec: TrialSpec, name: str, stratum: str | None) -> Effect:
    arm, at = spec.arms[name], ("arms", name)
    own = arm.strata.get(stratum or "")
    if own and has_ratio(own):
        within = (*at, "strata", str(stratum))
        return Effect(within, own.hazard_ratio, own.endpoint_hazard_ratio, own.lag)
    lag = own.lag if own and "lag" in own.model_fields_set else arm.lag
    return Effect(at, arm.hazard_ratio, arm.endpoint_hazard_ratio, lag)


def require_known_strata(spec: TrialSpec) -> None:
    for name, arm in spec.arms.items():
        for stratum in arm.strata:
            if stratum not in spec.strata:
                hint = suggestion(stratum, spec.strata) if spec.strata else "Give it `strata`."
                raise source_of(spec).error(
                    ("arms", name, "strata", stratum), f"the trial has no such stratum. {hint}"
                )


def with_effects(
    spec: TrialSpec,
    names: Iterable[str],
    stratum: str | None,
    own: Mapping[str, list[Subgroup]],
    graph: Graph,
    endpoints: Endpoints,
) -> dict[str, Treated]:
    """These arms and those they are like, before any switching, from the `own` hazards of the roots.

    The stratum's prognosis comes first, so that an endpoint's ratio holds within the stratum.
    """
    given = spec.strata[stratum].hazard_ratio if stratum else {}
    prognosis = read_ratios(spec, given, graph, ("strata", str(stratum), "hazard_ratio"))
    arms: dict[str, Treated] = {}
    for name in dict.fromkeys(link for arm in names for link in reversed(ancestry(spec, arm))):
        like = spec.arms[name].like
        before = arms[like].subgroups if like else [each.scaled(prognosis) for each in own[name]]
        arms[name] = _treated(spec, before, effect_of(spec, name, stratum), graph, endpoints)
    return arms


def _treated(
    spec: TrialSpec, before: list[Subgroup], effect: Effect, graph: Graph, endpoints: Endpoints
) -> Treated:
    ratios = read_ratios(spec, effect.hazard_ratio, graph, (*effect.at, "hazard_ratio"))
    if not effect.endpoint_hazard_ratio:
        return Treated([each.scaled(ratios, effect.lag) for each in before], {}, ())
    with blame(source_of(spec), at := (*effect.at, "endpoint_hazard_ratio")):
        by_endpoint = ratios_by_endpoint(effect.endpoint_hazard_ratio, endpoints, graph)
        stages = stages_of(by_endpoint, endpoints, graph)
        for name, (origin, target) in zip(graph.transitions, graph.edges, strict=True):
            if stages.of[origin] != stages.of[target] and ratios[name] != 1:
                raise ValueError(f"sets the hazard of '{name}', as `hazard_ratio` does. Keep one.")
        subgroups, misses = with_endpoint_ratios(before, stages, ratios, effect.lag, at)
    return Treated(subgroups, by_endpoint, misses)
