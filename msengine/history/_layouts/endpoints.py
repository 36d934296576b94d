"""One row per subject, with progression-free and overall survival."""

from typing import Literal

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.history._layout import NO_MOVE, Layout, Stays
from msengine.history._layouts.between import seen_between
from msengine.history._layouts.bounds import StateTimes
from msengine.history._layouts.unused import warn_of_unused_follow_up
from msengine.history._records import Records, ledger_of
from msengine.spec._data import Outcome
from msengine.spec._graph import Graph
from msengine.spec._section import KeyProblem
from msengine.spec._sightings import Coarsening, SeenOutcome

STABLE, PROGRESSED, DEAD = range(3)
ENDPOINTS: dict[str, tuple[int, ...]] = {"PFS": (PROGRESSED, DEAD), "OS": (DEAD,)}


class UnknownState(Coarsening):
    unknown_state: Literal["censor", "carry_forward"] = "censor"
    """Where PFS is censored before the OS time: censor there, or stay progression-free."""


class EndpointsKeys(UnknownState):
    pfs: SeenOutcome
    """Time to progression or death."""
    os: Outcome
    """Time to death."""


class EndpointsLayout(Layout):
    """A row is a subject, with PFS and OS."""

    name = "endpoints"
    Keys = EndpointsKeys

    def read(self, records: Records, keys: EndpointsKeys, graph: Graph) -> Stays:
        records.require_one_row_each()
        column = keys.pfs.after
        pfs, os, *clear = records.times(*filter(None, (keys.pfs.time, keys.os.time, column)))
        records.require_times({keys.pfs.time: pfs, keys.os.time: os})
        outcomes = (pfs, records.happened(keys.pfs)), (os, records.happened(keys.os))
        after = (column, clear[0]) if column else None
        return illness_death(records, keys, graph, np.arange(len(records)), *outcomes, after)

    def endpoints(self, graph: Graph) -> dict[str, tuple[int, ...]]:
        return dict(ENDPOINTS)


def illness_death(
    records: Records,
    keys: UnknownState,
    graph: Graph,
    row: Integers,
    progression_free: tuple[Floats, Booleans],
    overall: tuple[Floats, Booleans],
    after: tuple[str, Floats] | None,
) -> Stays:
    """Stays from each subject's PFS and OS, as a time and whether the event happened."""
    if len(graph.states) != 3 or any(origin > target for origin, target in graph.edges):
        raise KeyProblem(
            ("layout",), "PFS and OS need three states, in the order [stable, progressed, dead]."
        )
    (pfs, progressed), (os, died) = progression_free, overall
    records.reject(row[pfs > os], "PFS after OS", "Correct the times")
    if after or keys.scans or keys.rounded:
        until = np.where(progressed | (pfs == os), np.inf, pfs)
        if ledger_of(records).spec.zero_length == "collapse":
            progressed = progressed & ~(died & (pfs == os))
        start = np.zeros(row.size)
        given = StateTimes(
            row,
            np.c_[start, pfs, os],
            np.c_[start > 0, progressed, died],
            start,
            after={PROGRESSED: after} if after else {},
        )
        return seen_between(records, keys, graph, given, until)
    unnoticed = ~progressed & (pfs == os) & died
    text = "PFS censored at the time of death is a death without progression"
    records.count("censored_at_death", row[unnoticed], text)
    unknown = ~progressed & (pfs < os)
    if keys.unknown_state == "carry_forward":
        text = "PFS censored before the OS time, taken as progression-free until then"
        records.count("unknown_state", row[unknown], f"{text} (`unknown_state: carry_forward`)")
        pfs = np.where(unknown, os, pfs)
    else:
        text = "PFS censored before the OS time, so the subject is censored there"
        records.count("unknown_state", row[unknown], f"{text} (`unknown_state: censor`)")
        text = (
            "death after PFS was censored is left unused (`unknown_state: carry_forward` uses it)"
        )
        records.count("unused_deaths", row[unknown & died], text, warning=True)
        warn_of_unused_follow_up(records, row, os, np.where(unknown, os - pfs, 0))
    first_target = np.select([progressed, (pfs == os) & died], [PROGRESSED, DEAD], NO_MOVE)
    time, reached = np.zeros(len(records)), np.zeros(len(records), dtype=bool)
    time[row], reached[row] = os, died
    return Stays(
        row=np.r_[row, row[progressed]],
        start=np.r_[np.zeros(row.size), pfs[progressed]],
        stop=np.r_[pfs, os[progressed]],
        origin=np.repeat([STABLE, PROGRESSED], [row.size, progressed.sum()]),
        target=np.r_[first_target, np.where(died[progressed], DEAD, NO_MOVE)],
        follow_up={(DEAD,): (time, reached)},
    )
