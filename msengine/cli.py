"""The command line. Commands import what they need, so that `--help` is quick."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from msengine._errors import MsengineError, MsengineWarning
from msengine._version import __version__

__all__ = ["main"]

app = typer.Typer(
    help="Multistate time-to-event models: from patient data to curves and trial designs.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Spec = Annotated[Path, typer.Argument(metavar="SPEC", help="The YAML spec.")]
Data = Annotated[
    Path | None, typer.Option(metavar="FILE", help="In place of the spec's data.path.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]


@contextmanager
def _plain_messages() -> Iterator[list[warnings.WarningMessage]]:
    """Errors and warnings as sentences, without tracebacks or source lines."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", MsengineWarning)
        try:
            yield caught
        except MsengineError as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(1) from None
        except MemoryError:
            typer.echo("Error: out of memory. Ask for fewer terms, times or profiles.", err=True)
            raise typer.Exit(1) from None
    for text in dict.fromkeys(str(warning.message) for warning in caught):
        typer.echo(f"Warning: {text}", err=True)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"msengine {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def fit(spec: Spec, data: Data = None, out: Out = Path("results")) -> None:
    """Fit a model, and write its curves, coefficients and figure."""
    from msengine.model._fit import fit
    from msengine.report import _summary as summary
    from msengine.report._results import write_fit
    from msengine.report._terminal import say, show_notes, show_table

    with _plain_messages() as caught:
        fitted = fit(spec, data)
        caught.clear()  # the notes below repeat these warnings
        files = write_fit(fitted, out)
        for table in (summary.transition_table, summary.coefficient_table, summary.endpoint_table):
            show_table(table(fitted))
        show_notes(fitted.notes)
        say(f"Written to {out}: {', '.join(files)}")


@app.command()
def check(spec: Spec, data: Data = None) -> None:
    """Say what was read, and what is wrong with it, without fitting."""
    from msengine.model._plan import make_plan
    from msengine.model._study import read_study
    from msengine.report._summary import data_table
    from msengine.report._terminal import say, show_notes, show_table
    from msengine.spec._model import ModelSpec

    with _plain_messages():
        plan = make_plan(ModelSpec.load(spec))
        if plan.spec.data is not None or data is not None:
            study = read_study(plan, data)
            show_table(data_table(study.history))
            show_notes(study.notes)
        say(f"{spec} is ready to fit.")


@app.command()
def plugins() -> None:
    """List the installed estimators and data layouts."""
    from msengine.report._catalogue import catalogue
    from msengine.report._terminal import show_notes, show_table

    with _plain_messages():
        tables, failures = catalogue()
        for table in tables:
            show_table(table)
        show_notes(failures)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="Omit to list them.")] = None,
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")] = Path(),
) -> None:
    """Write a runnable spec with its data."""
    from msengine._examples import list_examples, write_example

    with _plain_messages():
        if name is None:
            for known, description in list_examples().items():
                typer.echo(f"{known:<22}{description}")
        else:
            spec = write_example(name, directory)
            typer.echo(f"Written. Now run: msengine fit {spec} --out results")


def main() -> None:
    # Collecting garbage among the imported libraries, and again at exit, costs a second a run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a label may not be in the console's code page
    app(prog_name="msengine")
