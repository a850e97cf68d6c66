"""What the expression graph tells of a model: which rows are linear, and where it is not smooth."""

from collections.abc import Iterator

import casadi as ca

from .._arrays import Array
from .derivatives import differentiate
from .functions import Functions, expanded, symbolic_inputs
from .operations import KINKS, operations

SATURATING = (ca.OP_EXP, ca.OP_EXPM1, ca.OP_TANH, ca.OP_ERF)  # their slopes underflow to exactly 0


def folded(functions: Functions, places: Array, values: Array) -> Functions | None:
    """The functions with numbers in these places of the variables and then the parameters, if the graph allows that.

    CasADi then drops whatever is multiplied by zero, before it can have an infinite derivative.
    """
    model = expanded(functions.model)
    if not model.is_a("SXFunction"):
        return None
    x, parameters = model.sx_in()
    arguments = ca.vertcat(x, parameters)
    arguments[places.tolist()] = ca.DM(values)
    outputs = [ca.densify(output) for output in model(*ca.vertsplit(arguments, [0, x.numel(), arguments.numel()]))]
    return differentiate(ca.Function("model", [x, parameters], outputs), {})


def saturates(functions: Functions) -> bool:
    """Whether the cost has a function whose slope can underflow."""
    model = expanded(functions.model)
    inputs = symbolic_inputs(model)
    cost = ca.Function("cost", inputs, model.call(inputs, True, False)[:1])
    return not operations(cost).isdisjoint(SATURATING)


def kinks(functions: Functions) -> dict[int, str]:
    """For each output that is not smooth in the variables, the name of one function that makes it so.

    Output 0 is the cost, and output i + 1 is row i. What is found in a graph that does not expand is under −1.
    """
    if not functions.has_kinks:
        return {}
    model = expanded(functions.model)
    found = min(operations(functions.model) & KINKS.keys())
    places = _reaching_outputs(model) if model.is_a("SXFunction") else [(-1, found)]
    return {place: KINKS[code] for place, code in places}


def _reaching_outputs(model: ca.Function) -> Iterator[tuple[int, int]]:
    constant, variable = -2, -1  # any other mark is the operation, so the largest mark of the arguments prevails
    marks: dict[int, int] = {}
    for k, code in enumerate(map(model.instruction_id, range(model.n_instructions()))):
        inputs, outputs = model.instruction_input(k), model.instruction_output(k)
        if code == ca.OP_OUTPUT:
            if marks[inputs[0]] > variable:
                yield outputs[0] + outputs[1], marks[inputs[0]]
            continue
        if code in (ca.OP_INPUT, ca.OP_CONST):
            mark = variable if code == ca.OP_INPUT and inputs[0] == 0 else constant
        else:
            mark = max(marks[place] for place in inputs)
            # A choice that the variables do not steer is smooth in them.
            steered = marks[inputs[0]] > constant if code == ca.OP_IF_ELSE_ZERO else mark == variable
            mark = code if code in KINKS and steered else mark
        marks.update(dict.fromkeys(outputs, mark))
