"""The report of a trial simulation."""

from msengine._text import listing
from msengine.report import _trial_figures as figures
from msengine.report import _trial_summary as summary
from msengine.report._page import Part, image, provenance, render, sentences
from msengine.trial.running._result import Simulation, run_of


def trial_report(result: Simulation, null: Simulation | None) -> str:
    design = run_of(result).design
    lead = f"{design.patients:,} patients; {listing(design.arms[1:])} against {design.arms[0]}; "
    lead += f"{result.spec.replicates:,} simulated trials."
    power = "Power is the share of simulated trials that show a benefit."
    power += " Here it is averaged over the uncertainty of the fitted hazards (assurance)." * (
        len(run_of(result).draws) > 1
    )
    power += (
        " The type I error is the same share when all arms are alike and the boundaries are the same."
        * bool(null)
    )
    parts = [
        Part(
            "Power",
            power,
            [image(figures.power(result))],
            [summary.power_table(result, null)],
            sentences(result.notes, warning=False),
        ),
        Part(
            "Looks and boundaries",
            "A look succeeds when its statistic z reaches the boundary. "
            "Boundaries are shown before any alpha is passed on.",
            [image(figures.boundaries(result))],
            [summary.look_table(result)],
        ),
        Part(
            "Timeline",
            "When each look takes place if the trial goes on: the median and 90% of trials.",
            [image(figures.timeline(result))],
        ),
        Part(
            "What is assumed",
            "The true curves that the arms' hazards imply.",
            [image(figures.arms(result))],
            [summary.arm_table(result)],
        ),
        Part(
            "Hazard ratios over time",
            "Below 1, the event is rarer than under the control. "
            "Constant ratios on the transitions need not give a constant ratio for an endpoint. "
            "The average is what Cox regression would estimate in a very large trial.",
            [image(figures.hazard_ratios(result))],
            [summary.ratio_table(result)],
        ),
        provenance(result.spec, result.spec.seed, result.versions),
    ]
    return render("Trial simulation", lead, sentences(result.notes, warning=True), parts)
