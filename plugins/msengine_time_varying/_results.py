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
    text = (
        f"the fitted hazard is negative for {share:.1%} of the time at risk; "
        "predictions take 0 there."
    )
    return [Note(text, share > 0.05)] if share else []
