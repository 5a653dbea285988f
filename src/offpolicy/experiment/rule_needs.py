"""Finds what a rule reads of its transitions, where only some tasks can give that."""

from collections.abc import Callable, Collection

from offpolicy.tracer.fields import lag_of
from offpolicy.tracer.graph import Node, ordered
from offpolicy.tracer.program import Program
from offpolicy.usercode.dependencies import Dependencies

_OF_PROBABILITIES = ("pi", "b", "pi_prev", "b_prev", "psi_0", "psi_max")


def _nodes_by_graph(program: Program, is_such: Callable[[Node], bool]) -> list[list[Node]]:
    graphs = program.graphs.values()
    return [list(filter(is_such, ordered(graph.updates.values()))) for graph in graphs]


def is_in_its_code(program: Program, attributes: Collection[str]) -> bool:
    """Tells whether an uncompiled rule names one of these attributes, of `t` or anything else."""
    if not (program.obstacle and program.user_rule):
        return False
    functions = Dependencies(program.user_rule.copy()).functions
    return any(name in attributes for each in functions for name in each.__code__.co_names)


def _redraws(program: Program) -> list[list[Node]]:
    return _nodes_by_graph(program, lambda node: node.op == "redraw")


def draws_again(program: Program) -> bool:
    """Tells whether a rule may call `t.again`."""
    return any(_redraws(program)) or is_in_its_code(program, ["again"])


def is_traced_drawing_more(program: Program) -> bool:
    """Tells whether a graph draws again twice, or from another step than the present one."""
    return any(
        len(nodes) > 1 or any(lag_of(node.args[0]) != 0 for node in nodes)
        for nodes in _redraws(program)
    )


def is_traced_reading(program: Program, fields: Collection[str]) -> bool:
    """Tells whether a graph reads one of these fields of any transition."""

    def is_such(node: Node) -> bool:
        return node.op in ("step", "field") and node.value in fields

    return any(_nodes_by_graph(program, is_such))


def reads_probabilities(program: Program) -> bool:
    """Tells whether a rule may read π or b, and not only their ratio."""
    is_traced = is_traced_reading(program, _OF_PROBABILITIES)
    return is_traced or is_in_its_code(program, _OF_PROBABILITIES)
