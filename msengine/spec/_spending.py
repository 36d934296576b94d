"""How an analysis spends alpha over its looks, and when it gives up."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from msengine.spec._section import KeyProblem, Section, as_list

MOST_LOOKS = 20


def _per_look(value: Any) -> Any:
    """True and false would pass as 1 and 0, and `futility: false` be a bound of 0."""
    values = as_list(value)
    if isinstance(values, list | tuple) and any(isinstance(each, bool) for each in values):
        raise ValueError("takes a list, by look, not true or false. For none, remove the key.")
    return values


PerLook = BeforeValidator(_per_look), Field(min_length=1, max_length=MOST_LOOKS)

_PARAMETERS = {"gamma": "hwang_shih_decani", "rho": "kim_demets", "cumulative": "typed"}


class Spending(Section):
    """How alpha is spent over the looks: a function's name, a list for `cumulative`, or these keys."""

    function: Literal[
        "obrien_fleming", "pocock", "hwang_shih_decani", "kim_demets", "haybittle_peto", "typed"
    ]
    """The first two are the Lan-DeMets forms."""
    gamma: float | None = Field(None, ge=-40, le=40)
    """For `hwang_shih_decani`: -4 is near O'Brien-Fleming, 1 near Pocock."""
    rho: float | None = Field(None, gt=0, le=40)
    """For `kim_demets`, which has spent alpha t^rho by the fraction t."""
    z: float = Field(3.0, ge=1, le=8)
    """For `haybittle_peto`: the bound at the interim looks. The last look gets the rest."""
    cumulative: Annotated[list[Annotated[float, Field(ge=0, le=1)]], *PerLook] | None = None
    """For `typed`: the alpha spent by each look, ending with `alpha`; or shares, ending with 1."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        if isinstance(content, list | tuple):
            content = {"cumulative": content}
        if not isinstance(content, Mapping):
            return {"function": content}
        return {"function": "typed", **content} if "cumulative" in content else content

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, function in _PARAMETERS.items():
            if (getattr(self, key) is None) == (self.function == function):
                raise ValueError(f"`{key}` goes with, and only with, {{function: {function}}}.")
        if self.z != 3 and self.function != "haybittle_peto":
            raise KeyProblem(("z",), "goes only with {function: haybittle_peto}. Remove it.")
        if self.cumulative and (
            any(a > b for a, b in pairwise(self.cumulative)) or self.cumulative[-1] == 0
        ):
            raise KeyProblem(("cumulative",), "is a running total: it must rise, and never fall.")
        return self


class Futility(Section):
    """Non-binding bounds. Give `z` or `hazard_ratio`, one per interim look (null for none), or `beta`."""

    z: Annotated[list[float | None], *PerLook] | None = None
    """Stop if z, which is positive for benefit, is below this."""
    hazard_ratio: Annotated[list[PositiveFloat | None], *PerLook] | None = None
    """Stop if the estimated hazard ratio is above this."""
    beta: float | None = Field(None, ge=0.001, le=0.5)
    """A type II error to spend over the looks, from which bounds on z follow."""
    spending: Spending = Spending(function="obrien_fleming")
    """How `beta` is spent."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        return content if isinstance(content, Mapping) else {"z": content}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(given is not None for given in (self.z, self.hazard_ratio, self.beta)) != 1:
            raise ValueError("give either `z` or `hazard_ratio`, or else `beta`.")
        if self.beta is None and self.spending != type(self).model_fields["spending"].default:
            raise KeyProblem(("spending",), "says how `beta` is spent. Add that, or remove this.")
        if self.spending.function == "haybittle_peto":
            raise KeyProblem(("spending",), "haybittle_peto cannot spend beta. Choose another.")
        return self


def follows_fractions(spending: Spending) -> bool:
    """The others spend by the look's number. A function, since a spec's attributes are its keys."""
    return spending.function not in ("typed", "haybittle_peto")
