"""How the layouts read labels that stand for states."""

from msengine._text import suggestion
from msengine.files._cells import code
from msengine.history._layout import NO_MOVE
from msengine.spec._graph import Graph
from msengine.spec._section import KeyProblem
from msengine.spec._source import KeyPath

_CENSORED = ("censored", "censor", "cens", "(censored)", "0")


def censoring_labels(graph: Graph) -> dict[str, int]:
    """The usual labels for no move, unless a state has that name."""
    states = {code(state) for state in graph.states}
    return {label: NO_MOVE for label in _CENSORED if label not in states}


def state_position(state: str, graph: Graph, at: KeyPath) -> int:
    if state not in graph.states:
        hint = suggestion(state, graph.states)
        raise KeyProblem(at, f"'{state}' is not one of the states. {hint}")
    return graph.states.index(state)
