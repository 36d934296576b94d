"""The warning for follow-up that `unknown_state: censor` leaves unused."""

import numpy as np

from msengine._types import Floats, Integers
from msengine.history._records import Records, ledger_of

# Less than this is usual: PFS is censored at the last scan, and OS at a later contact.
_SHARE_THAT_MATTERS = 0.05


def warn_of_unused_follow_up(
    records: Records, row: Integers, followed: Floats, unused: Floats
) -> None:
    """Per subject: the table `row`, the time `followed`, and how much of it is `unused`."""
    usable = ledger_of(records).usable()[row]
    row, followed, unused = row[usable], followed[usable], unused[usable]
    if not (cut_short := unused > 0).any():
        return
    of_subjects, of_time = np.mean(cut_short), unused.sum() / followed.sum()
    if min(of_subjects, of_time) >= _SHARE_THAT_MATTERS:
        text = (
            f"follow-up after the state was last known is left unused, for {of_subjects:.0%} of the "
            f"subjects and {of_time:.0%} of all the time followed. That can bias survival "
            "(`unknown_state: carry_forward` uses it)"
        )
        records.count("unused_follow_up", row[cut_short], text, warning=True)
