"""What a forecast rests on, and where it may mislead."""

from collections.abc import Iterator

import numpy as np

from msengine._notes import Note
from msengine._text import counted, listing
from msengine.trial.design._schedule import Cut
from msengine.trial.ongoing._futures import Futures
from msengine.trial.ongoing._standing import Standing
from msengine.trial.ongoing._targets import Targets

# Shares: of the living who are lost, of the futures, and of the time at risk.
_MANY_LOST = 0.3
_RARELY, _AT_TIMES = 0.001, 0.05
_MOSTLY, _TOO_MUCH_FOR_STEPS = 0.5, 0.02


def on_the_data(standing: Standing, is_given: bool) -> Iterator[Note]:
    calendar, present = standing.calendar, standing.present
    if not is_given:
        text = f"The cut-off is taken as {calendar.text(standing.cutoff)}, the latest in the data"
        yield Note(f"{text} (`cutoff`).", rule="cutoff")
    elif standing.last_news > standing.cutoff + calendar.leeway(standing.cutoff):
        text = (
            f"The data's follow-up runs to {calendar.text(standing.last_news)}. The fit uses what "
            "lies after the cut-off, and the forecast does not (`data.cutoff` removes it)."
        )
        yield Note(text, rule="cutoff")
    survival, states = standing.follow_up.survival, standing.follow_up.states
    gaps = (present.so_far - present.alive_until)[survival.followed]
    if (gaps := gaps[gaps > calendar.leeway(standing.cutoff)]).size:
        text = (
            f"Of those still followed, {gaps.size:,} were last seen before the cut-off, by up to "
            f"{standing.duration(gaps.max())}. They go on from then, so some events that are "
            "forecast have happened, and are yet to be reported."
        )
        yield Note(text, rule="last_seen", count=gaps.size)
    if survival.count:
        is_long = survival.lost_after > calendar.leeway(standing.cutoff)
        since = f"more than {standing.duration(survival.lost_after)} " * is_long
        share = survival.count / (survival.count + survival.followed.sum())
        text = (
            f"{counted(survival.count, 'patient')} last seen {since}before the cut-off, {share:.0%} "
            "of those not known to have died, are taken as lost and add no events (`lost_after`)."
        )
        yield Note(text, bool(share > _MANY_LOST), "lost", survival.count)
    if unseen := int((survival.followed & ~states.followed).sum()):
        text = (
            f"{counted(unseen, 'patient')} whose state has long been unknown count for survival "
            "alone."
        )
        yield Note(text, rule="state_lost", count=unseen)


def on_the_futures(standing: Standing, targets: Targets, futures: Futures) -> Iterator[Note]:
    models = standing.results.models.values()
    steps = any(each.hazard.jump_times().size for model in models for each in model.transitions)
    end = min(model.follow_up or np.inf for model in models)
    for at, cut in enumerate(targets.cuts):
        yield from _already_reached(standing, cut, futures)
        if (missed := 1 - futures.reached[:, at].mean()) > _RARELY:
            text = _out_of_reach(standing, cut, futures, missed, steps)
            yield Note(text, bool(missed > _AT_TIMES and cut.max_time == np.inf), "out_of_reach")
    worst, most = int(futures.beyond.argmax()), _TOO_MUCH_FOR_STEPS if steps else _MOSTLY
    past = f"past the fit's follow-up of {standing.duration(end)}"
    if futures.beyond[worst] > most:
        names = listing(
            f"'{c.name}'" for c, s in zip(targets.cuts, futures.beyond, strict=True) if s > most
        )
        then = (
            "Those hazards are extrapolated, and the intervals take their form as known. "
            "Try other estimators."
        )
        if steps:
            then = (
                "Step estimates give no events there, so the dates are late. "
                "Use an estimator such as `weibull`."
            )
        text = f"up to {futures.beyond[worst]:.0%} of the time at risk until {names} lies {past}. {then}"
        yield Note(text, True, "extrapolated")
    elif steps:
        yield Note(f"Step estimates give no events {past}.", rule="extrapolated")


def _already_reached(standing: Standing, cut: Cut, futures: Futures) -> Iterator[Note]:
    for name, count in cut.counts.items():
        if count <= (dates := futures.past[name]).size:
            text = (
                f"'{cut.name}': the count of {count:,} for {name} was already reached, at "
                f"{standing.calendar.text(dates[count - 1])}. There are {dates.size:,} now."
            )
            yield Note(text, rule="already_reached", count=count)


def _out_of_reach(
    standing: Standing, cut: Cut, futures: Futures, missed: float, steps: bool
) -> str:
    share = "any" if missed == 1 else f"{missed:.1%}"
    if cut.max_time < np.inf:
        return (
            f"'{cut.name}': in {share} of the futures its events are not in by "
            f"{standing.calendar.text(cut.max_time)}, and it is held then (`max_time`)."
        )
    ends = {
        name: futures.past[name].size + np.isfinite(futures.ahead[name]).sum(axis=1).mean()
        for name in cut.counts
    }
    expected = listing(f"{count:,.0f} {name} events" for name, count in ends.items())
    why = ", and step estimates give none past their follow-up" * steps
    return (
        f"'{cut.name}' is not reached in {share} of the futures: about {expected} are expected in "
        f"the end{why}. Lower the count, or check `accrual` and `dropout`."
    )
