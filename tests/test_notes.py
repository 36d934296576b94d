"""A note's code is shown as code, and users' text as text."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import msengine as ms
from msengine._notes import Note, note_html
from msengine.report._page import Part, render
from msengine.report._summary import TextTable
from msengine.report._terminal import show_notes
from support import illness_death, survival_spec


@pytest.mark.parametrize(
    ("note", "shown"),
    [
        (Note("set `a: <b>`."), "set <code>a: &lt;b&gt;</code>."),
        (Note("the fit's `x` isn't"), "the fit&#x27;s <code>x</code> isn&#x27;t"),
        (Note("'`age`' in `formula`"), "&#x27;`age`&#x27; in <code>formula</code>"),
        (Note("'it's `a`' or `b`"), "&#x27;it&#x27;s `a`&#x27; or <code>b</code>"),
        (Note("O`Neil needs `by`"), "O`Neil needs <code>by</code>"),
        (Note("`by`", group="`<i>`", cases="`7`"), "`&lt;i&gt;`: <code>by</code> See `7`."),
    ],
)
def test_only_the_engines_backticks_become_code(note, shown):
    assert note_html(note) == shown


@given(st.text("`'\"a <&\n"))
def test_the_text_is_kept_and_is_never_markup(text):
    note = Note(text, group="g", transition="a -> b", cases="row 3")
    assert str(note) == f"g, a -> b: {text} See row 3."
    assert "<" not in note_html(note).replace("<code>", "").replace("</code>", "")


def test_a_page_shows_code_in_notes_and_leaves_labels_alone():
    note = Note("use `<key>`", group="`arm`")
    part = Part(
        "", "see `by`", tables=[TextTable("", ["h", "n"], [["`cell`", note]])], notes=[note]
    )
    page = render("", "", [note], [part])
    assert page.startswith("<!doctype html>")
    assert page.count("`arm`: use <code>&lt;key&gt;</code>") == 3
    assert "<code>by</code>" in page
    assert "`cell`" in page


def test_a_fit_shows_no_backticks_in_its_report_or_in_a_notebook(tmp_path):
    data = illness_death(60, 1).rename(columns={"os": "time", "died": "event"})
    fit = ms.fit(survival_spec({"estimator": "cox", "options": {"baseline": "shared"}}), data)
    ms.write_report(fit, tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text("utf-8"), fit._repr_html_()):
        assert "<code>baseline</code>" in page
        assert "`" not in page


def test_a_terminal_gets_bold_code_and_a_pipe_gets_backticks(capsys, monkeypatch):
    notes = [Note("set `by` [red]", warning=True)]
    show_notes(notes)
    assert capsys.readouterr().out.strip() == "Warning: set `by` [red]"
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    show_notes(notes)
    assert "\x1b[1;33mby\x1b[0m\x1b[33m [red]" in capsys.readouterr().out
