"""What the engine did to the data, or noticed while fitting."""

import html
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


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


def notebook_html(title: str, frames: Iterable[Any], notes: Iterable[Note]) -> str:
    """A result's tables and notes for a notebook, with every label escaped."""
    tables = (
        f.to_html(index=False, max_rows=60, float_format="{:.4g}".format, na_rep="")
        for f in frames
        if len(f)
    )
    items = (
        f"<li>{'<b>Warning:</b> ' * note.warning}{html.escape(str(note))}</li>" for note in notes
    )
    body = f"<b>{title}</b>{''.join(tables)}<ul>{''.join(items)}</ul>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
