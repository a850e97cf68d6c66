"""The operations that a CasADi function is made of."""

import casadi as ca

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
    ca.OP_MMIN: "mmin",
    ca.OP_MMAX: "mmax",
    ca.OP_NORM1: "norm_1",
    ca.OP_NORMINF: "norm_inf",
}


def operations(function: ca.Function) -> set[int]:
    """Its codes, and those of the functions that it calls."""
    parts = [
        part for part in (function, *function.find_functions()) if part.is_a("SXFunction") or part.is_a("MXFunction")
    ]
    return {code for part in parts for code in map(part.instruction_id, range(part.n_instructions()))}


def is_arithmetic(function: ca.Function) -> bool:
    """Whether it calls no interpolant, integrator, callback or the like."""
    return all(any(map(inner.is_a, ("SXFunction", "MXFunction", "Map"))) for inner in function.find_functions())
