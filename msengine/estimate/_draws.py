"""Draws of a fit's hazards, and of the population that its curves are averaged over."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import repeat

import numpy as np

from msengine._errors import MsengineError, PluginError
from msengine._types import Floats
from msengine.estimate._bootstrap import Models
from msengine.estimate._model import Model
from msengine.estimate._refits import with_uncertainty
from msengine.estimate._results import Results
from msengine.hazards import Hazard

DRAWS, DRAWS_SOLVED_ALONE = 1000, 200
_MOST_KEPT = 20_000_000


def generator(results: Results, group: str | None, purpose: str) -> np.random.Generator:
    """The counts keep apart the draws of two fits with one seed, as in the arms of a trial."""
    model, name = results.models[group], results.part_of[1] if results.part_of else group
    key = repr((name, purpose, model.subjects, [fitted.events for fitted in model.transitions]))
    return np.random.default_rng([model.seed, zlib.crc32(key.encode())])


def drawn_hazards(results: Results, group: str | None, count: int) -> Iterable[tuple[Hazard, ...]]:
    """Per draw, a hazard for each transition. `results` come from `with_uncertainty`."""
    if results.part_of:
        return drawn_hazards(with_uncertainty(results.part_of[0]), results.part_of[1], count)
    if (key := ("hazards", group, count)) in results.cache:
        return results.cache[key]
    transitions = results.models[group].transitions
    columns = [
        fitted.uncertainty.draw(count, generator(results, group, fitted.fitted_with))
        if fitted.uncertainty
        else repeat(fitted.hazard, count)
        for fitted in transitions
    ]
    draws = _checked(zip(*columns, strict=True))
    if count * sum(fitted.hazard.jump_times().size for fitted in transitions) > _MOST_KEPT:
        return draws
    return results.cache.setdefault(key, list(draws))


def _checked(draws: Iterable[tuple[Hazard, ...]]) -> Iterable[tuple[Hazard, ...]]:
    try:
        yield from draws
    except MsengineError:
        raise
    except Exception as problem:
        raise PluginError(
            f"an estimator's draws failed with {type(problem).__name__}: {problem}. Tell its "
            "author, or put `bootstrap: 200` in the spec."
        ) from problem


def scattered(subjects: Floats, noise: Floats) -> Floats:
    """Multipliers with mean 1 for shares that rest on so many subjects, from standard normals."""
    variance = np.log1p(1 / np.maximum(subjects, 0.2))
    return np.exp(np.sqrt(variance) * noise - variance / 2)


def drawn_model(
    model: Model, hazards: Sequence[Hazard], fixed_initial: bool, rng: np.random.Generator
) -> Model:
    """With these hazards, and subjects and first states that vary as a resample's would."""
    size, population = model.effective_size or np.inf, model.population
    if population is not None and population.weights is not None:
        shares = population.weights / population.weights.sum()
        weights = shares * scattered(size * shares, rng.standard_normal(shares.size))
        population = replace(population, weights=weights)
    noise = rng.standard_normal(model.initial.size)
    initial = model.initial * (1 if fixed_initial else scattered(size * model.initial, noise))
    summary = model.summarised and drawn_model(model.summarised, hazards, fixed_initial, rng)
    pairs = zip(model.transitions, hazards, strict=True)
    return replace(
        model,
        initial=initial / initial.sum(),
        transitions=tuple(replace(fitted, hazard=hazard) for fitted, hazard in pairs),
        cohort=None,
        resampled=population,
        risk_score_model=summary,
        summarised=None,
    )


def replicate_models(results: Results) -> Sequence[Models]:
    """The bootstrap's replicates if there are any, and otherwise drawn models."""
    results = with_uncertainty(results)
    if results.bootstrap.replicates:
        return results.bootstrap.replicates
    if "replicates" not in results.cache:
        count, fixed = results.spec.draws or DRAWS_SOLVED_ALONE, results.spec.initial is not None
        columns = []
        for group, model in results.models.items():
            rng, draws = generator(results, group, "subjects"), drawn_hazards(results, group, count)
            columns.append([drawn_model(model, hazards, fixed, rng) for hazards in draws])
        rows = zip(*columns, strict=True)
        results.cache["replicates"] = [dict(zip(results.models, row, strict=True)) for row in rows]
    return results.cache["replicates"]
