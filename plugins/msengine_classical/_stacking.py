"""The columns of one regression over the stacked rows of several transitions."""

from collections.abc import Sequence

import numpy as np

from msengine.plugin import Floats, Integers, TransitionData

_SHARED, _LEVEL = -1, -1


class Stacking:
    """A column per shared term, one per transition for a specific term, and one per level shift.

    A transition without events is left out unless it shares its baseline: its hazard is 0.
    """

    def __init__(self, data: TransitionData, specific: Sequence[str], baseline: str) -> None:
        count = len(data.transitions)
        has_events = np.bincount(data.transition, data.event, count) > 0
        self.is_fitted = has_events | (baseline == "shared")
        self.rows = data if self.is_fitted.all() else data.take(self.is_fitted[data.transition])
        self.baseline_of = np.arange(count) if baseline == "separate" else np.zeros(count, int)
        fitted = np.flatnonzero(self.is_fitted).tolist()
        own = (
            range(len(data.terms))
            if list(specific) == ["all"]
            else data.find_terms(specific, "specific")
        )
        # Each column is a term of the formula (or a level shift) on one transition (or on all).
        self._columns = [
            (term, transition)
            for term in range(len(data.terms))
            if data.terms[term] not in data.offsets
            for transition in (fitted if term in own and count > 1 else [_SHARED])
        ]
        if baseline == "proportional":
            self._columns += [(_LEVEL, transition) for transition in fitted[1:]]
        shift = f"baseline against {data.transitions[fitted[0]]}"
        self.short_terms = [
            shift if term == _LEVEL else data.terms[term] for term, _ in self._columns
        ]
        self.terms = [
            name if transition == _SHARED else f"{name} on {data.transitions[transition]}"
            for name, (_, transition) in zip(self.short_terms, self._columns, strict=True)
        ]
        self.x, self.left_out = self.rows.x, list[tuple[str, int]]()
        self._known = np.array([term in data.offsets for term in data.terms], dtype=float)
        offset = self.x @ self._known
        self._mean_offset = float(offset.mean())
        self.offset = offset - self._mean_offset
        if data.offsets:
            self.x = self.x[:, self._known == 0]
        if any(transition != _SHARED for _, transition in self._columns):
            self.x = np.column_stack([self._column(*column) for column in self._columns])

    def leave_out(self, name: str) -> bool:
        """Remove the column of this name if it is a term on one transition, and say whether it was."""
        at = self.terms.index(name)
        term, transition = self._columns[at]
        if term == _LEVEL or transition == _SHARED:
            return False
        self.left_out.append((self.short_terms[at], transition))
        del self._columns[at], self.terms[at], self.short_terms[at]
        self.x = np.delete(self.x, at, axis=1)
        return True

    def columns_of(self, transition: int) -> Integers:
        return np.flatnonzero([on in (_SHARED, transition) for _, on in self._columns])

    def mean_subject(self, transition: int) -> tuple[Floats, Floats]:
        """A transition's mean covariates, by term of the formula and by column."""
        rows, mine = self.rows, self.rows.transition == transition
        by_term, by_column = (mine @ rows.x) / max(mine.sum(), 1), np.zeros(len(self._columns))
        for column in self.columns_of(transition):
            term = self._columns[column][0]
            by_column[column] = 1.0 if term == _LEVEL else by_term[term]
        return by_term, by_column

    def offset_at(self, covariates: Floats) -> float:
        """On the scale of `offset`, which is centred."""
        return float(covariates @ self._known) - self._mean_offset

    def slopes(self, transition: int, coefficients: Floats) -> Floats:
        """By term of the formula, with 1 for an offset."""
        return self.by_term(transition, coefficients) + self._known

    def by_term(self, transition: int, by_column: Floats) -> Floats:
        """The entries or rows that a transition's terms have; zeros for a term left out."""
        values = np.zeros((len(self.rows.terms), *by_column.shape[1:]))
        for column in self.columns_of(transition):
            if (term := self._columns[column][0]) != _LEVEL:
                values[term] = by_column[column]
        return values

    def _column(self, term: int, transition: int) -> Floats:
        values = np.ones(len(self.rows.x)) if term == _LEVEL else self.rows.x[:, term]
        return values if transition == _SHARED else values * (self.rows.transition == transition)
