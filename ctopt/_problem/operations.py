"""The operations that a CasADi function is made of."""

from collections.abc import Iterable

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


def has_attachments(function: ca.Function) -> bool:
    """Whether expanding it would drop something of the user's: a derivative, an assertion or a monitor."""
    if function.is_a("SXFunction"):
        return False
    parts = function, *function.find_functions()
    return any(map(_has_own_derivatives, parts)) or _uses(parts, ca.OP_ASSERTION, ca.OP_MONITOR)


def is_opaque(function: ca.Function) -> bool:
    """Whether some of its derivatives do not follow from plain arithmetic, and so may be missing or wrong."""
    parts = function.find_functions()
    return (
        not is_arithmetic(function) or any(map(_has_own_derivatives, parts)) or _uses((function, *parts), ca.OP_BSPLINE)
    )


def _uses(parts: Iterable[ca.Function], *codes: int) -> bool:
    """Whether an MX function among them has one of these operations."""
    graphs = (part for part in parts if part.is_a("MXFunction"))
    return any(not set(codes).isdisjoint(map(part.instruction_id, range(part.n_instructions()))) for part in graphs)


def _has_own_derivatives(function: ca.Function) -> bool:
    """Its cache holds both what the user attached and what CasADi derived. Only the first survives a copy."""
    if not (all(function.is_diff_in()) and all(function.is_diff_out())):
        return True
    if not (function.cache() and is_arithmetic(function)):
        return False
    return bool(ca.Function.deserialize(function.serialize()).cache())
