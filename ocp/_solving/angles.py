"""Controls that are angles. The NLP may leave each node at any turn, and no polynomial follows that."""

from dataclasses import replace

import casadi as ca
import numpy as np

from .._arrays import Array
from .._model.statement import Statement
from .._model.symbols import Leaf
from .solved import Solved


def unwrapped(solved: Solved) -> Solved:
    """The same solution, with each such control at the turn that is nearest to its node before."""
    discretisation, x, problem = solved.discretisation, solved.result.x, solved.discretisation.problem
    statement = discretisation.statement
    for leaf in dict.fromkeys(leaf for dynamics in statement.dynamics for leaf in dynamics.controls):
        block = discretisation.collocation.layout.blocks[leaf.name]
        own = block.offset + leaf.entry * block.per_entry + np.arange(block.per_entry)
        if np.abs(np.diff(x[own])).max(initial=0.0) <= np.pi or not np.all(block.terms % solved.mesh.degree == 0):
            continue
        turned: Array = np.unwrap(x[own])
        if np.all((problem.lbx[own] <= turned) & (turned <= problem.ubx[own])) and _is_angle(statement, leaf):
            x = x.copy()
            x[own] = turned
    return solved if x is solved.result.x else solved._replace(result=replace(solved.result, x=x))


def _is_angle(statement: Statement, leaf: Leaf) -> bool:
    """Whether the model holds it only as the argument of sines and cosines, and at no single instant."""
    symbols = statement.symbols
    fitted = [symbols.totals[fit.total].expression for fit in statement.fits]
    if any(other.name == leaf.name for own in (statement.terminal, *fitted) for other in symbols.leaves(own)):
        return False
    angle, outputs = symbols.symbol(leaf), ca.vertcat(*(dynamics.outputs for dynamics in statement.dynamics))
    others = symbols.column(other for other in symbols.leaves(outputs) if other != leaf)
    function = ca.Function("outputs", [angle, others], [outputs])
    # Each slot holds a sum with the angle as a term, or else something that a whole turn does not change.
    is_sum: dict[int, bool] = {}
    for k in range(function.n_instructions()):
        code, inputs = function.instruction_id(k), function.instruction_input(k)
        count = inputs[0] == 0 if code == ca.OP_INPUT else sum(is_sum[slot] for slot in inputs)
        is_kept = code in (ca.OP_INPUT, ca.OP_ADD, ca.OP_SUB, ca.OP_NEG)
        if count and not is_kept and code not in (ca.OP_SIN, ca.OP_COS):
            return False
        if code != ca.OP_OUTPUT:
            is_sum.update(dict.fromkeys(function.instruction_output(k), bool(count) and is_kept))
    return True
