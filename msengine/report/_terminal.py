"""Printing. Everything goes through `Text`, so that a label is never read as markup."""

import sys
from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from msengine._notes import Note
from msengine.report._summary import TextTable

_WIDTH_WHEN_PIPED = 140


def _console() -> Console:
    return Console(highlight=False, width=None if sys.stdout.isatty() else _WIDTH_WHEN_PIPED)


def say(text: str, style: str = "") -> None:
    _console().print(Text(text, style), soft_wrap=True)


def show_table(table: TextTable) -> None:
    if not table.rows:
        return
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, name in enumerate(table.header):
        numeric = position >= len(table.header) - table.numeric
        shown.add_column(Text(name), justify="right" if numeric else "left", overflow="fold")
    for row in table.rows:
        shown.add_row(*map(Text, row))
    say(table.title, "bold")
    _console().print(shown)
    say("")


def show_notes(notes: Iterable[Note]) -> None:
    ordered = sorted(notes, key=lambda note: note.warning)
    for note in ordered:
        say(
            f"Warning: {note}" if note.warning else f"Note: {note}",
            "yellow" if note.warning else "",
        )
    if ordered:
        say("")
