"""Simulating a design, and the same design under the null hypothesis."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

from msengine._notes import Note
from msengine._text import counted
from msengine.estimate._bootstrap import FEW_REPLICATES
from msengine.spec._trial import TrialSpec
from msengine.trial.analysis._decisions import Decisions, decide, plan_rules
from msengine.trial.analysis._statistics import Statistics
from msengine.trial.design._design import TrialDesign, make_design
from msengine.trial.running._characteristics import look_notes
from msengine.trial.running._design_notes import design_notes
from msengine.trial.running._effect_notes import Ends, effect_notes
from msengine.trial.running._engine import block_size, run_trials
from msengine.trial.running._level import excess_type_i_error


@dataclass
class Run:
    """Everything that a simulation consists of.

    Under assurance the trials are shared among `draws`, a design for each draw of the fitted
    hazards, while `design` has the estimates. `null` is kept once it has been simulated.
    """

    spec: TrialSpec
    design: TrialDesign
    draws: Sequence[TrialDesign]
    statistics: Statistics
    decisions: Decisions
    workers: int | None
    is_null: bool = False
    null: "Run | None" = None

    @property
    def simulated(self) -> Sequence[TrialDesign]:
        return self.draws or [self.design]

    @property
    def cluster(self) -> int:
        """How many consecutive trials share one draw, and so are not independent."""
        return block_size(self.draws, self.spec.replicates) if len(self.draws) > 1 else 1

    @cached_property
    def ends(self) -> Ends:
        return {
            name: float(self.statistics["time"][:, at, len(analysis.looks) - 1].mean())
            for at, (name, analysis) in enumerate(self.design.analyses.items())
        }

    @property
    def notes(self) -> tuple[Note, ...]:
        null = self if self.is_null else self.null
        return self._own_notes + (null.level_notes if null else ())

    @cached_property
    def level_notes(self) -> tuple[Note, ...]:
        """Of a null run."""
        return tuple(excess_type_i_error(self.design, self.statistics, self.decisions))

    @cached_property
    def _own_notes(self) -> tuple[Note, ...]:
        spec, design = self.spec, self.design
        notes = [*design_notes(spec, design), *look_notes(spec, design, self.statistics)]
        if not self.is_null:
            notes += effect_notes(spec, design, self.ends)
        if 0 < len(self.draws) < FEW_REPLICATES:
            text = (
                f"the assurance rests on only {counted(len(self.draws), 'draw')} of the fitted "
                "hazards, too few to show their uncertainty. Set `replicates`, and the model's "
                "`bootstrap` if it has one, to 200 or more."
            )
            notes.append(Note(text, warning=True))
        return tuple(notes)


def run_design(
    spec: TrialSpec,
    design: TrialDesign,
    workers: int | None,
    executor: Executor | None,
    draws: Sequence[TrialDesign] = (),
) -> Run:
    statistics = run_trials(draws or [design], spec.replicates, spec.seed, workers, executor)
    decisions = decide(spec, plan_rules(design, statistics), statistics)
    return Run(spec, design, draws, statistics, decisions, workers)


def run_null(run: Run, executor: Executor | None = None) -> Run:
    """With the control's hazards in every arm, and the boundaries of the run that it checks."""
    if run.null is None:
        spec, design = run.spec, make_design(run.spec, null=True)
        statistics = run_trials([design], spec.replicates, spec.seed, run.workers, executor)
        decisions = decide(spec, run.decisions.rules, statistics)
        run.null = Run(spec, design, (), statistics, decisions, run.workers, is_null=True)
    return run.null
