"""A spec resolved against the installed plugins: everything that can be checked without data."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from msengine._text import listing
from msengine._types import Floats
from msengine.estimate._life_table_file import read_life_table
from msengine.formula._demography import Demography
from msengine.formula._formula import Formula, has_dot, parse_formula
from msengine.history._layout import Layout, default_endpoints
from msengine.plugin._estimator import Estimator
from msengine.plugin._registry import registry
from msengine.spec._data import DataSpec
from msengine.spec._graph import (
    Edge,
    Graph,
    read_endpoints,
    read_initial,
    read_states,
    read_transitions,
)
from msengine.spec._model import ModelSpec, TransitionSpec
from msengine.spec._section import ColumnName, key_names, refuse_unknown_keys, source_of, validate
from msengine.spec._source import KeyPath, Source


@dataclass(frozen=True)
class Job:
    """One call of an estimator, or typed hazards."""

    at: KeyPath
    transitions: tuple[int, ...]
    spec: TransitionSpec
    estimator: Estimator | None = None
    options: Any = None
    tail: "Job | None" = None

    @property
    def strata(self) -> Sequence[str]:
        return self.estimator.strata(self.options) if self.estimator else ()


@dataclass(frozen=True)
class Plan:
    spec: ModelSpec
    graph: Graph
    endpoints: dict[str, tuple[int, ...]]
    initial: Floats | None
    jobs: tuple[Job, ...]
    layout: Layout | None
    keys: Any

    @property
    def source(self) -> Source:
        return source_of(self.spec)

    @cached_property
    def demographies(self) -> dict[KeyPath, Demography]:
        """The life tables by their jobs' keys. They are read only where data are."""
        unit = self.spec.data and self.spec.data.unit
        return {
            job.at: read_life_table(
                job.spec.background, self.source, job.at, str(unit), job.spec.clock == "reset"
            )
            for job in self.jobs
            if job.spec.background
        }

    def formula(self, job: Job, others: Sequence[str] = ()) -> Formula:
        with blame(self.source, (*job.at, "formula")):
            return parse_formula(job.spec.formula, others)


@contextmanager
def blame(source: Source, at: KeyPath, kind: type[Exception] = ValueError) -> Iterator[None]:
    """Report an error of this kind as the fault of a key."""
    try:
        yield
    except kind as problem:
        raise source.error((*at, *getattr(problem, "key", ())), str(problem)) from None


def make_plan(spec: ModelSpec) -> Plan:
    source = source_of(spec)
    layout, keys = _layout(spec.data, source) if spec.data else (None, None)
    for key in ("by", "bootstrap"):
        if getattr(spec, key) and spec.data is None:
            raise source.error((key,), "needs `data`. Add that, or remove this key.")
    if spec.control and not spec.by:
        raise source.error(("control",), "names a group of `by`. Add that, or remove this key.")
    if spec.data and layout and layout.default_id and spec.data.id is None:
        data = spec.data.model_copy(update={"id": ColumnName(layout.default_id)})
        spec = spec.model_copy(update={"data": data})
    states, named = _states(spec, layout, keys)
    by_key = read_transitions(spec.transitions, states, source, ("transitions",), named)
    graph = Graph(states, tuple(edge for edges in by_key.values() for edge in edges))
    if spec.endpoints is not None:
        endpoints = read_endpoints(spec.endpoints, states, source)
    else:
        endpoints = layout.endpoints(graph) if layout else default_endpoints(graph)
    initial = None if spec.initial is None else read_initial(spec.initial, states, source)
    jobs = [
        job
        for key, edges in by_key.items()
        for job in _jobs(spec, key, tuple(int(graph.index[e]) for e in edges), key in named)
    ]
    jobs = [_with_tail(job, source) for job in jobs]
    plan = Plan(spec, graph, endpoints, initial, tuple(jobs), layout, keys)
    for job in jobs:
        if not has_dot(job.spec.formula or "") and plan.formula(job).terms:
            require(job, "covariates", "a formula", source)
        if job.estimator and spec.data and spec.data.weights:
            require(job, "weights", "`data.weights`", source)
        if job.spec.background:
            _check_background(plan, job, job.spec.background.method)
    return plan


def transition_groups(spec: ModelSpec) -> Mapping[str, Sequence[Edge]]:
    """The keys that the spec's layout offers for several transitions at once."""
    return _states(spec, *_layout(spec.data, source_of(spec)))[1] if spec.data else {}


def require(job: Job, capability: str, need: str, source: Source) -> None:
    """Refuse a job whose estimator has not declared a capability."""
    if job.tail:
        require(job.tail, capability, need, source)
    if job.estimator and not getattr(job.estimator.capabilities, capability):
        offers = registry().offers["estimator"]
        able = [name for name in offers if getattr(offers[name].item.capabilities, capability)]
        raise source.error(
            job.at,
            f"'{job.estimator.name}' does not handle {capability.replace('_', ' ')}, which "
            f"{need} needs. These do: {listing(able, 12) or 'none'}.",
        )


def _with_tail(job: Job, source: Source) -> Job:
    if (tail := job.spec.tail) is None:
        return job
    at = (*job.at, "tail")
    with blame(source, (*at, "estimator")):
        estimator: Estimator = registry().find("estimator", tail.estimator)
    options = validate(estimator.Options, tail.options, source, (*at, "options"))
    own = Job(at, job.transitions, job.spec, estimator, options)
    if len(job.transitions) > 1:
        raise source.error(at, "is for one transition. Give each its own key.")
    if job.strata or own.strata:
        raise source.error(at, "does not go with `strata`. Use `by`, or the formula.")
    return replace(job, tail=own)


def _check_background(plan: Plan, job: Job, method: str) -> None:
    if plan.spec.data is None:
        raise plan.source.error((*job.at, "background"), "needs `data`, for the subjects' ages.")
    if plan.spec.data.unit is None:
        problem = (
            "is required with `background`, whose ages are in years: days, weeks, months or years."
        )
        raise plan.source.error(("data", "unit"), problem)
    if method == "excess":
        require(job, "excess_hazard", "`background`", plan.source)
    if job.strata:
        problem = "cannot be joined with this estimator's strata or groups. Use another estimator."
        raise plan.source.error((*job.at, "background"), problem)


def _layout(data: DataSpec, source: Source) -> tuple[Layout, Any]:
    with blame(source, ("data", "layout")):
        layout: Layout = registry().find("layout", data.layout)
    given = data.model_extra or {}
    with blame(source, ("data",)):
        known = key_names(layout.Keys) + key_names(DataSpec)
        refuse_unknown_keys(given, known, allowed=list(layout.Keys.model_fields))
    if layout.needs_id and (data.id or layout.default_id) is None:
        raise source.error(
            ("data", "id"), f"the layout '{layout.name}' needs the subject's column."
        )
    return layout, validate(layout.Keys, given, source, ("data",))


def _states(
    spec: ModelSpec, layout: Layout | None, keys: Any
) -> tuple[tuple[str, ...], Mapping[str, Sequence[Edge]]]:
    made = layout.states(keys) if layout else None
    if made is None:
        return read_states(spec.states, source_of(spec)), {}
    if spec.states is not None and list(spec.states) != list(made[0]):
        message = f"this layout makes the states itself ({listing(made[0])}). Remove the key."
        raise source_of(spec).error(("states",), message)
    return read_states(made[0], source_of(spec)), made[1]


def _jobs(spec: ModelSpec, key: str, transitions: tuple[int, ...], named: bool) -> list[Job]:
    source, at, entry = source_of(spec), ("transitions", key), spec.transitions[key]
    if entry.estimator is None:
        return [Job(at, transitions, entry)]
    with blame(source, (*at, "estimator") if (*at, "estimator") in source.lines else at):
        estimator: Estimator = registry().find("estimator", entry.estimator)
    if spec.data is None:
        message = f"is required to fit '{key}'. Add it, with at least `layout` and its columns."
        raise source.error(("data",), message)
    options = validate(estimator.Options, entry.options, source, (*at, "options"))
    job = Job(at, transitions, entry, estimator, options)
    # Parametric hazards that share nothing are each a fit of their own, with their own knots.
    is_parametric = type(estimator).family is not Estimator.family
    shares_nothing = is_parametric and not {"baseline", "specific"} & entry.options.keys()
    if named and (shares_nothing or not estimator.capabilities.several_transitions):
        return [Job(at, (one,), entry, estimator, options) for one in transitions]
    if len(transitions) > 1:
        require(job, "several_transitions", "this key (or give each its own)", source)
    return [job]
