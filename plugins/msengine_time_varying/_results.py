"""What both methods report."""

from typing import Any, Literal

import numpy as np

from msengine.plugin import Floats, Note, TransitionData

Link = Literal["log", "identity"]
SCALES = {"log": "log hazard ratio", "identity": "hazard difference"}


def effect_details(
    data: TransitionData, edges: Floats, intercept: Floats, slopes: Floats
) -> dict[str, Any]:
    kinds = np.select(
        [np.ptp(slopes, axis=1) > 0, slopes.any(axis=1)], ["time-varying", "constant"], "absent"
    )
    return {
        "term": list(data.terms),
        "edges": ("edge", edges),
        "effect": ("term", kinds),
        "coefficient": (("term", "interval"), slopes),
        "spread": ("term", data.x.std(axis=0)),
        "intercept": ("interval", intercept),
    }


def negative_notes(share: float) -> list[Note]:
    amount = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
    text = (
        f"the fitted hazard is negative for {amount} of the time at risk; predictions take 0 there."
    )
    return [Note(text, bool(share > 0.05))] if share else []
