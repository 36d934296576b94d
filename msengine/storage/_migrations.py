"""The content of an earlier model file, in the form of the present one."""

from typing import Any

Stored = dict[str, Any]

# The default `method` up to version 2, where it has changed since.
_EARLIER_METHODS = {
    "fused_lasso": "refined",
    "tv_cox": "paper",
    "tv_aalen": "paper",
    "event_specific_cox": "penalised",
    "event_specific_aalen": "penalised",
}


def migrated(stored: Stored) -> Stored:
    version = stored["format_version"]
    stored = _from_version_1(stored) if version == 1 else stored
    return _from_version_2(stored) if version <= 2 else stored


def _from_version_2(stored: Stored) -> Stored:
    """Its spec must name the methods that made it, or refits would be of another estimate.

    What else it lacks has a default: the estimators' own limits of coefficients.
    """
    for transition in stored["spec"]["transitions"].values():
        if (estimator := transition.get("estimator")) in _EARLIER_METHODS:
            earlier = {"method": _EARLIER_METHODS[estimator]}
            transition["options"] = earlier | transition.get("options", {})
    return stored


def _from_version_1(stored: Stored) -> Stored:
    """It knows the states after time 0 only, and has no draws and no terms left out."""
    for group in stored["groups"]:
        for design in group["designs"]:
            design["left_out"] = []
    for model in (*stored["groups"], *(m for models in stored["replicates"] for m in models)):
        model |= {"before_zero": None, "first_entry": 0.0, "changing": [], "effective_size": None}
        model |= {"notes": [], "at_visits": False, "loglik": None, "parameters": None}
        for transition in model["transitions"]:
            transition |= {"at_zero": None, "strata_follow_up": None, "left_out": []}
            transition |= {"uncertainty": None, "fitted_with": "", "at_risk_from": 0.0}
        if "data" in model:
            model["data"] |= {"first_origin": model["data"]["first_state"], "visits": None}
    return stored
