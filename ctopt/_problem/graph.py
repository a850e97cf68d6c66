"""What the expression graph tells of a model: which rows are linear, and where it is not smooth."""

from collections.abc import Collection, Iterator

import casadi as ca
import numpy as np

from .._arrays import Array
from .functions import Functions, differentiate, expanded

KINKS = {
    ca.OP_FABS: "fabs",
    ca.OP_FMIN: "fmin",
    ca.OP_FMAX: "fmax",
    ca.OP_IF_ELSE_ZERO: "if_else",
    ca.OP_SIGN: "sign",
    ca.OP_COPYSIGN: "copysign",
    ca.OP_FLOOR: "floor",
    ca.OP_CEIL: "ceil",
    ca.OP_FMOD: "fmod",
    ca.OP_REMAINDER: "remainder",
    ca.OP_LT: "a comparison",
    ca.OP_LE: "a comparison",
}
SATURATING = (ca.OP_EXP, ca.OP_EXPM1, ca.OP_TANH, ca.OP_ERF)  # their slopes underflow to exactly 0


def constant_entries(functions: Functions) -> Array:
    """Which nonzeros of the Jacobian are the same for every x."""
    second = functions.second
    varying = second.which_depends(second.name_in(0), [second.name_out(1)], 1, True)
    return ~np.array(varying, dtype=bool)


def folded(functions: Functions, p: Array, fixed: Array, values: Array) -> Functions | None:
    """The functions with numbers in place of the parameters and the fixed variables, if the graph allows that.

    CasADi then drops whatever is multiplied by zero, before it can have an infinite derivative.
    """
    model = expanded(functions.model)
    if not model.is_a("SXFunction"):
        return None
    x, parameters = model.sx_in()
    arguments = ca.SX(x)
    if fixed.size:
        arguments[fixed.tolist()] = ca.DM(values)
    outputs = [ca.densify(output) for output in model(arguments, ca.SX(ca.DM(p)))]
    return differentiate(ca.Function("model", [x, parameters], outputs), {})


def operations(functions: Functions, wanted: Collection[int]) -> dict[int, int]:
    """For each output that applies a wanted operation to the variables, one such operation.

    Output 0 is the cost, and output i + 1 is row i. A graph that does not expand is searched as far as it is
    made of SX functions, and what is found there is listed under −1.
    """
    model = expanded(functions.model)
    if model.is_a("SXFunction"):
        return dict(_reaching_outputs(model, wanted))
    parts = [part for part in (model, *model.find_functions()) if part.is_a("SXFunction") or part.is_a("MXFunction")]
    codes = (part.instruction_id(k) for part in parts for k in range(part.n_instructions()))
    return next(({-1: code} for code in codes if code in wanted), {})


def _reaching_outputs(model: ca.Function, wanted: Collection[int]) -> Iterator[tuple[int, int]]:
    codes = [model.instruction_id(k) for k in range(model.n_instructions())]
    if not set(wanted).intersection(codes):
        return
    constant, variable = -2, -1  # any other mark is the operation, so the largest mark of the arguments prevails
    marks: dict[int, int] = {}
    for k, code in enumerate(codes):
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
            mark = code if code in wanted and steered else mark
        marks.update(dict.fromkeys(outputs, mark))
