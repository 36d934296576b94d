"""The command line. Commands import what they need, so that `--help` is quick."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from msengine._errors import MsengineError, MsengineWarning
from msengine._version import __version__

if TYPE_CHECKING:
    from msengine.trial._result import Simulation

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
Replicates = Annotated[int | None, typer.Option(help="Simulated trials, in place of the spec's.")]
Seed = Annotated[int | None, typer.Option(help="In place of the spec's.")]
Workers = Annotated[int | None, typer.Option(help="Threads; by default one per core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]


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


def _settings(flag: str, given: list[str]) -> dict[str, str]:
    settings: dict[str, str] = {}
    for key, equals, value in (setting.partition("=") for setting in given):
        if not equals:
            raise MsengineError(f"{flag} {key}: give a value too, as in {flag} {key}=1.")
        if key in settings:
            raise MsengineError(f"{flag} has '{key}' twice. Keep one.")
        settings[key] = value
    return settings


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
    """Fit a model, and write it with its curves, coefficients and report."""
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
    """Say what was read, and what is wrong with it, without fitting or finding a power."""
    from msengine.estimate._plan import make_plan
    from msengine.estimate._study import read_study
    from msengine.report._summary import data_table
    from msengine.report._terminal import say, show_notes, show_table
    from msengine.spec._model import ModelSpec
    from msengine.spec._yaml import is_trial_spec
    from msengine.trial._design import make_design
    from msengine.trial._doubts import doubts
    from msengine.trial._implications import implications, pilot_ends
    from msengine.trial._simulate import open_spec

    with _plain_messages():
        if is_trial_spec(spec):
            design = make_design(opened := open_spec(spec, None, None))
            ends = pilot_ends(design, opened.seed)
            show_notes([*doubts(opened, design), *implications(opened, design, ends)])
            say(
                f"{spec} is ready to simulate: {design.patients:,} patients in {len(design.arms)} arms."
            )
            return
        plan = make_plan(ModelSpec.load(spec))
        if plan.spec.data is not None or data is not None:
            study = read_study(plan, data)
            show_table(data_table(study.cohorts))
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
        float | None, typer.Option(help="Time already spent in the state; by default none.")
    ] = None,
    out: Out = Path("predictions"),
) -> None:
    """Write curves for new subjects from a saved model."""
    from msengine.history._arguments import read_times
    from msengine.model._fitted import load
    from msengine.model._request import Conditions
    from msengine.report._grid import table_times
    from msengine.report._results import write_predictions

    with _plain_messages():
        if (data and covariate) or (average and not data):
            raise MsengineError(
                "give --data FILE (with or without --average) or --set COLUMN=VALUE."
            )
        fitted = load(model)
        grid = read_times(times.split(",")) if times else start + table_times(fitted)
        whom = data or _settings("--set", covariate or []) or None
        conditions = Conditions(
            from_state=from_state,
            start=start,
            time_in_state=time_in_state,
            population=data if average else None,
        )
        files = write_predictions(fitted, out, grid, None if average else whom, conditions)
        typer.echo(f"Written to {out}: {', '.join(files)}")


@app.command()
def simulate(
    spec: Spec,
    out: Out = Path("results"),
    replicates: Replicates = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    null: Annotated[
        bool, typer.Option(help="Also simulate equal arms, for the type I error.")
    ] = True,
    assurance: Annotated[
        bool, typer.Option("--assurance", help="Average over the models' bootstrap fits.")
    ] = False,
) -> None:
    """Simulate a trial, and write its power, boundaries and timelines."""
    from msengine.parallel._cluster import cluster
    from msengine.trial import _simulate

    with _plain_messages() as caught, cluster(scheduler) as executor:
        run = _simulate.assurance if assurance else _simulate.simulate
        result = run(spec, replicates, seed, workers, executor)
        _finish_trial(result, result._under_null(executor) if null else None, out, None, caught)


@app.command()
def size(
    spec: Spec,
    power: Annotated[float, typer.Option(help="The power to reach.")] = 0.8,
    endpoint: Annotated[
        str | None, typer.Option(metavar="NAME", help="An analysis, any or all.")
    ] = None,
    vary: Annotated[str, typer.Option(metavar="WHAT", help="events, patients or both.")] = "events",
    out: Out = Path("results"),
    replicates: Replicates = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Search for the events or patients that reach a power, and write that design's results."""
    from msengine.parallel._cluster import cluster
    from msengine.trial._sample_size import sample_size

    with _plain_messages() as caught, cluster(scheduler) as executor:
        found = sample_size(spec, power, endpoint, vary, replicates, seed, workers, executor)  # type: ignore[arg-type]
        _finish_trial(
            found.simulation, found.simulation._under_null(executor), out, found.trace, caught
        )
        aim = f" for {endpoint}" if endpoint else ""
        typer.echo(
            f"A power of {power:g}{aim} needs {found.value:,} {found.unit} "
            f"(Monte Carlo error {found.standard_error:.0f})."
        )


def _finish_trial(
    result: "Simulation",
    null: "Simulation | None",
    out: Path,
    search: Any,
    caught: list[warnings.WarningMessage],
) -> None:
    from msengine.report import _trial_summary as summary
    from msengine.report._results import write_simulation
    from msengine.report._terminal import say, show_notes, show_table

    shown = {str(note) for note in result.notes}
    caught[:] = [warning for warning in caught if str(warning.message) not in shown]
    tables = (
        summary.arm_table(result),
        summary.ratio_table(result),
        summary.look_table(result),
        summary.power_table(result, null),
    )
    files = write_simulation(result, null, out, search)
    for table in tables:
        show_table(table)
    show_notes(result.notes)
    say(f"Written to {out}: {', '.join(files)}")


@app.command()
def scenarios(
    spec: Spec,
    vary: Annotated[
        list[str],
        typer.Option(metavar="KEY=A,B,...", help="As in arms.new.lag=0,3,6; repeat for a grid."),
    ],
    out: Out = Path("results"),
    replicates: Replicates = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Simulate a trial over a grid of values, and write scenarios.csv."""
    from msengine.parallel._cluster import cluster
    from msengine.report._csv import long_table
    from msengine.report._results import write_table
    from msengine.report._terminal import say, show_table
    from msengine.report._trial_summary import frame_table
    from msengine.spec._yaml import parse_yaml
    from msengine.trial._scenarios import scenarios

    with _plain_messages(), cluster(scheduler) as executor:
        settings = _settings("--vary", vary).items()
        grid = {key: parse_yaml(f"[{values}]", Path("--vary"))[0] for key, values in settings}
        table = long_table(scenarios(spec, grid, replicates, seed, workers, executor))
        write_table(table, out / "scenarios.csv")
        show_table(frame_table("Power by scenario", table))
        say(f"Written to {out}: scenarios.csv")


@app.command()
def plugins() -> None:
    """List the installed estimators, data layouts and trial tests."""
    from msengine.report._catalogue import catalogue
    from msengine.report._terminal import show_notes, show_table

    with _plain_messages():
        tables, failures = catalogue()
        for table in tables:
            show_table(table)
        show_notes(failures)


@app.command()
def schema(
    kind: Annotated[str, typer.Argument(metavar="KIND", help="model or trial.")] = "model",
) -> None:
    """Print a spec's JSON Schema, for editors, with the installed plugins' options."""
    import json

    from msengine.plugin._schema import model_schema, trial_schema

    with _plain_messages():
        if kind not in ("model", "trial"):
            raise MsengineError(f"there is a schema for model and for trial, not for '{kind}'.")
        typer.echo(json.dumps(model_schema() if kind == "model" else trial_schema(), indent=2))


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="Omit to list them.")] = None,
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")] = Path(),
) -> None:
    """Write a runnable spec with its data."""
    from msengine._examples import list_examples, write_example
    from msengine.spec._yaml import is_trial_spec

    with _plain_messages():
        if name is None:
            for known, description in list_examples().items():
                typer.echo(f"{known:<22}{description}")
        else:
            spec = write_example(name, directory)
            command = "simulate" if is_trial_spec(spec) else "fit"
            typer.echo(f"Written. Now run: msengine {command} {spec} --out results")


def main() -> None:
    # Collecting garbage among the imported libraries, and again at exit, costs a second a run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a label may not be in the console's code page
    app(prog_name="msengine")
