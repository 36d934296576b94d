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
def fit(
    spec: Spec,
    data: Data = None,
    out: Out = Path("results"),
    include_data: Annotated[
        bool, typer.Option("--include-data", help="Keep the patient rows in the model file.")
    ] = False,
) -> None:
    """Fit a model, and write it with its curves, coefficients and figure."""
    from msengine.model._fit import fit
    from msengine.report import _summary as summary
    from msengine.report._results import write_fit
    from msengine.report._terminal import say, show_notes, show_table

    with _plain_messages() as caught:
        fitted = fit(spec, data)
        caught.clear()  # the notes below repeat these warnings
        files = write_fit(fitted, out, include_data)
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
def compare(
    spec: Spec,
    data: Data = None,
    estimator: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A candidate; repeat for more.")
    ] = None,
) -> None:
    """Rank candidate estimators for each transition by AIC."""
    from msengine.model._compare import compare
    from msengine.report._summary import comparison_table
    from msengine.report._terminal import show_table

    with _plain_messages():
        show_table(comparison_table(compare(spec, data, estimator or None)))


@app.command()
def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")],
    data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="New subjects, a row each.")
    ] = None,
    covariate: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="COLUMN=VALUE", help="One profile; repeat for each covariate."
        ),
    ] = None,
    average: Annotated[
        bool, typer.Option("--average", help="One curve: the mean over --data.")
    ] = False,
    times: Annotated[
        str | None, typer.Option(metavar="T,T,...", help="Times since the origin.")
    ] = None,
    from_state: Annotated[
        str | None, typer.Option(metavar="STATE", help="Begin in this state.")
    ] = None,
    start: Annotated[float, typer.Option(help="Begin at this time.")] = 0.0,
    time_in_state: Annotated[
        float | None, typer.Option(help="Time already spent in the state.")
    ] = None,
    out: Out = Path("predictions"),
) -> None:
    """Write curves for new subjects from a saved model."""
    from msengine.data._arguments import read_times
    from msengine.model._fitted import load
    from msengine.model._question import Conditions
    from msengine.report._grid import table_times
    from msengine.report._results import write_predictions

    with _plain_messages():
        if (
            (data and covariate)
            or (average and not data)
            or any("=" not in c for c in covariate or ())
        ):
            raise MsengineError(
                "give --data FILE (with or without --average) or --set COLUMN=VALUE."
            )
        fitted = load(model)
        grid = read_times(times.split(",")) if times else start + table_times(fitted)
        whom = data or dict(setting.split("=", 1) for setting in covariate or ()) or None
        conditions = Conditions(
            from_state=from_state,
            start=start,
            time_in_state=time_in_state,
            population=data if average else None,
        )
        files = write_predictions(fitted, out, grid, None if average else whom, conditions)
        typer.echo(f"Written to {out}: {', '.join(files)}")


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
