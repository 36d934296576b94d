"""A trial's data cuts: those that are named, and those that analyses give as their own looks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np

from msengine._text import suggestion
from msengine.spec._section import source_of
from msengine.spec._source import KeyPath
from msengine.spec._trial import TrialSpec


@dataclass(frozen=True)
class Cut:
    """It is held once all conditions are met, or else at `max_time`.

    `counts` is by analysis. `after` has the least gaps, by the positions of cuts that are listed
    earlier. `key` is where the spec has the counts.
    """

    name: str
    key: KeyPath
    counts: Mapping[str, int] = field(default_factory=dict)
    time: float = 0.0
    min_follow_up: float | None = None
    after: Mapping[int, float] = field(default_factory=dict)
    max_time: float = np.inf

    @property
    def is_named(self) -> bool:
        """The others are an analysis's own looks."""
        return self.key[0] == "cuts"

    @property
    def is_one_count(self) -> bool:
        """Nothing else can delay it."""
        others = self.time or self.after or self.min_follow_up is not None
        return len(self.counts) == 1 and not others


def read_schedule(spec: TrialSpec) -> tuple[tuple[Cut, ...], dict[str, tuple[int, ...]]]:
    """The cuts, and the positions of each analysis's looks among them."""
    cuts = _named_cuts(spec)
    named, looks = [cut.name for cut in cuts], {}
    for name, analysis in spec.analyses.items():
        if analysis.cuts:
            looks[name] = _find_cuts(spec, name, named, cuts)
        elif analysis.at is None:
            first = len(cuts)
            cuts += _own_cuts(spec, name)
            looks[name] = tuple(range(first, len(cuts)))
    for at, name in enumerate(named):
        if not any(at in own for own in looks.values()):
            problem = "no analysis looks at this cut. Add it to one's `cuts`, or remove it."
            raise source_of(spec).error(("cuts", name), problem)
    borrowed = {name: _borrowed(spec, name, looks) for name, a in spec.analyses.items() if a.at}
    return tuple(cuts), looks | borrowed


def latest_time(cuts: Sequence[Cut]) -> float:
    """No cut can be later. It is infinite where one waits for events or for the last patient."""
    latest: list[float] = []
    for cut in cuts:
        waits = bool(cut.counts) or cut.min_follow_up is not None
        due = max([cut.time, *(latest[at] + gap for at, gap in cut.after.items())])
        latest.append(min(np.inf if waits else due, cut.max_time))
    return max(latest)


def _named_cuts(spec: TrialSpec) -> list[Cut]:
    source = source_of(spec)
    for name, cut in spec.cuts.items():
        for key, what, known in (
            ("events", "analysis", spec.analyses),
            ("after", "cut", spec.cuts),
        ):
            for unknown in (each for each in getattr(cut, key) if each not in known):
                problem = f"there is no {what} '{unknown}'. {suggestion(unknown, known)}"
                raise source.error(("cuts", name, key, unknown), problem)
    try:
        order = list(
            TopologicalSorter({n: cut.after for n, cut in spec.cuts.items()}).static_order()
        )
    except CycleError as cycle:
        circle = cycle.args[1][:-1]
        waits = "wait for each other" if len(circle) > 1 else "waits for itself"
        problem = f"{' and '.join(map(repr, circle))} {waits}. Remove one `after`."
        raise source.error(("cuts", circle[0], "after"), problem) from None
    return [
        Cut(
            name,
            ("cuts", name, "events"),
            cut.events,
            cut.time or 0.0,
            cut.min_follow_up,
            {order.index(earlier): gap for earlier, gap in cut.after.items()},
            cut.max_time or np.inf,
        )
        for name, cut in ((name, spec.cuts[name]) for name in order)
    ]


def _find_cuts(spec: TrialSpec, name: str, named: list[str], cuts: list[Cut]) -> tuple[int, ...]:
    source, at, given = source_of(spec), ("analyses", name, "cuts"), spec.analyses[name].cuts or ()
    for unknown in (each for each in given if each not in named):
        remedy = suggestion(unknown, named) if named else "Add it to the trial's `cuts`."
        raise source.error(at, f"there is no cut '{unknown}'. {remedy}")
    looks = tuple(named.index(each) for each in given)
    for first, second in pairwise(looks):
        if second in _awaited(cuts, first):
            problem = f"'{named[first]}' waits for '{named[second]}'. List them in order of time."
            raise source.error(at, problem)
    return looks


def _awaited(cuts: Sequence[Cut], position: int) -> set[int]:
    awaited = set(cuts[position].after)
    for earlier in reversed(range(position)):
        if earlier in awaited:
            awaited.update(cuts[earlier].after)
    return awaited


def _own_cuts(spec: TrialSpec, name: str) -> Iterator[Cut]:
    own = spec.analyses[name]
    looks = len(own.events or own.times or ())
    for look in range(looks):
        yield Cut(
            f"{name}, look {look + 1}",
            ("analyses", name, "events"),
            {name: own.events[look]} if own.events else {},
            own.times[look] if own.times else 0.0,
            own.min_follow_up if look == looks - 1 else None,
            max_time=own.max_time or np.inf,
        )


def _borrowed(spec: TrialSpec, name: str, looks: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    source, own, at = source_of(spec), spec.analyses[name], ("analyses", name)
    if own.at is None or own.at not in looks:
        problem = f"must be an analysis with its own events or times. {suggestion(own.at, looks)}"
        raise source.error((*at, "at"), problem)
    theirs = looks[own.at]
    if own.looks and own.looks[-1] > len(theirs):
        raise source.error((*at, "looks"), f"'{own.at}' has only {len(theirs)}. Count from 1.")
    return tuple(theirs[look - 1] for look in own.looks) if own.looks else theirs
