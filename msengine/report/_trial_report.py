"""The report of a trial simulation."""

from collections.abc import Iterator

from msengine._text import listing
from msengine.report import _trial_figures as figures
from msengine.report import _trial_graph as graph
from msengine.report import _trial_looks as looks
from msengine.report import _trial_summary as summary
from msengine.report._page import Part, image, provenance, render, sentences
from msengine.report._trial_calendar import events
from msengine.report._trial_effects import Assumptions
from msengine.report._trial_protocol import design_paragraphs
from msengine.report._trial_words import TimeUnit
from msengine.trial.running._result import Simulation, run_of


def trial_report(result: Simulation, null: Simulation | None) -> str:
    assumed, unit = summary.assumptions_of(result), TimeUnit.of(result.spec)
    design = assumed.design
    lead = f"{design.patients:,} patients; {listing(design.arms[1:])} against {design.arms[0]}; "
    lead += f"{result.spec.replicates:,} simulated trials."
    parts = [
        Part(
            "Design",
            paragraphs=design_paragraphs(result, assumed, unit),
            notes=[] if unit.name else ["To name the unit of time, give the spec a `time_unit`."],
        ),
        _power(result, null, unit),
        _boundaries(result, unit),
        *_multiplicity(result),
        Part(
            "Timeline",
            "As if the trial never stopped early. The table has each look's mean time, and the "
            "mean number of its patients who have entered by then.",
            [
                image(events(result), "Expected patients and events; a dot marks a look."),
                image(figures.timeline(result), "The data cuts: the median and 90% of trials."),
            ],
            [looks.outcome_table(design, result.looks, unit)],
        ),
        *_assumptions(result, assumed, unit),
        *_levels(result),
        provenance(result.spec, result.spec.seed, result.versions),
    ]
    return render("Trial simulation", lead, sentences(result.notes, warning=True), parts)


def _power(result: Simulation, null: Simulation | None, unit: TimeUnit) -> Part:
    run, text = run_of(result), "Power is the share of simulated trials that reject a hypothesis."
    if len(run.draws) > 1:
        text += " Here it is averaged over the uncertainty of the fitted hazards (assurance)."
    if null:
        text += " The type I error is the same share when all arms are alike, with the same rules."
    return Part(
        "Power",
        text,
        [image(figures.power(result))],
        [summary.power_table(result, null, unit)],
        sentences(result.notes, warning=False),
    )


def _boundaries(result: Simulation, unit: TimeUnit) -> Part:
    design = run_of(result).design
    table = looks.protocol_table(design, result.looks, unit)
    text = (
        "A look succeeds when z reaches the critical value, that is, when the one-sided p-value is "
        "at most the nominal p. Times and events are means. The bounds are those of a trial with "
        "these events; each trial computes its own from the events that it has."
    )
    if len(design.arms) > 2:
        text += " Events are counted over all the arms of an analysis."
    if "Spending time" in table.header:
        text += " Alpha is spent by the spending time, and the information gives the correlation"
        text += " between looks with the same test."
    if "Hazard ratio at bound" in table.header:
        text += " The hazard ratio at the bound is the estimate that would just succeed, by"
        text += " Schoenfeld's approximation."
    return Part("Looks and boundaries", text, [image(figures.boundaries(result))], [table])


def _multiplicity(result: Simulation) -> Iterator[Part]:
    design = run_of(result).design
    hypotheses = design.hypotheses
    if hypotheses.gates.any():
        text = "A hypothesis is tested only once those before it are rejected."
    elif hypotheses.weights.any():
        text = (
            "Each hypothesis starts with its own alpha. Once it is rejected, its alpha is passed "
            "on in the shares given by the weights, and the graph is updated. An arrow with two "
            "heads has its weight both ways."
        )
    else:
        return
    drawn = [image(graph.hypotheses(result))] if graph.can_be_drawn(hypotheses) else []
    yield Part("Multiplicity", text, drawn, [graph.graph_table(design)])


def _levels(result: Simulation) -> Iterator[Part]:
    if tables := looks.level_tables(run_of(result).design, result.boundaries):
        text = (
            "The bounds at each alpha that a hypothesis can come to have; where there are more than "
            "eight, at eight from the lowest to the highest. The power alone is what the hypothesis "
            "would have with that alpha from the start."
        )
        yield Part("Boundaries once alpha is passed on", text, tables=tables)


def _assumptions(result: Simulation, assumed: Assumptions, unit: TimeUnit) -> Iterator[Part]:
    design, text = assumed.design, "The true curves that the arms' hazards imply."
    timed = [name for name in design.endpoints if name not in assumed.responses]
    if assumed.responses:
        text += (
            " A response is drawn as the share who have responded, before dropout or a data cut."
        )
    if any(design.competing(name) for name in timed):
        text += " Where states compete, curves and medians are those of the cumulative incidence."
    tables = [summary.arm_table(result, assumed, unit), summary.effect_table(assumed, unit)]
    yield Part("What is assumed", text, [image(figures.arms(result))], tables)
    if timed:
        yield Part(
            "Hazard ratios over time",
            "Below 1, the event is rarer than under the control. "
            "Constant ratios on the transitions need not give a constant ratio for an endpoint. "
            "The average is what Cox regression would estimate in a very large trial.",
            [image(figures.hazard_ratios(result))],
        )
