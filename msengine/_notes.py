"""What the engine did to the data, or noticed while fitting."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Note:
    """One remark on a fit. A data rule also gives its name and how many cases it touched.

    `cases` names subjects and rows. It is kept out of model files and reports.
    """

    text: str
    warning: bool = False
    rule: str | None = None
    count: int | None = None
    group: str | None = None
    transition: str | None = None
    cases: str | None = None

    def __str__(self) -> str:
        place = ", ".join(part for part in (self.group, self.transition) if part)
        text = f"{self.text} See {self.cases}." if self.cases else self.text
        return f"{place}: {text}" if place else text
