"""The CasADi functions that belong to a solver: those of its NLP, and the derivatives of its answer."""

from typing import Any

import casadi as ca

_GAMMA = {"gamma": ["f", "g"]}
NLP_FUNCTIONS = {
    "nlp_f": (["x", "p"], ["f"]),
    "nlp_g": (["x", "p"], ["g"]),
    "nlp_grad_f": (["x", "p"], ["f", "grad:f:x"]),
    "nlp_jac_g": (["x", "p"], ["g", "jac:g:x"]),
    "nlp_hess_l": (["x", "p", "lam:f", "lam:g"], ["triu:hess:gamma:x:x"]),
    "nlp_grad": (["x", "p", "lam:f", "lam:g"], ["f", "g", "grad:gamma:x", "grad:gamma:p"]),
}
WEAK = 1e-9  # a multiplier this small beside the largest holds its limit only if the gap is as small beside its terms


def oracle(nlp: dict[str, Any]) -> ca.Function:
    return ca.Function("nlp", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]], ["x", "p"], ["f", "g"])


def nlp_function(model: ca.Function, name: str) -> ca.Function:
    if name not in NLP_FUNCTIONS:
        raise ValueError(f"The solver has no function {name!r}. It has {', '.join(NLP_FUNCTIONS)}.")
    return model.factory(name, *NLP_FUNCTIONS[name], _GAMMA)


def derivative(solver: ca.Function, model: ca.Function, is_reverse: bool, count: int, *naming: Any) -> ca.Function:
    """By the implicit function theorem, with the active set as it is. `naming` is a name, two lists and options."""
    inputs, outputs = solver.mx_in(), solver.mx_out()
    linear = _linearised(model, inputs, outputs)
    seeded, sought = (linear, inputs) if is_reverse else (inputs, linear)
    seeds = [ca.MX.sym("seed", own.size1(), own.size2() * count) for own in seeded]
    directions = [[seed[:, k] for seed in seeds] for k in range(count)]
    changes = (ca.reverse if is_reverse else ca.forward)(linear, inputs, directions)
    results = [ca.horzcat(*(own[k] for own in changes)) for k in range(len(sought))]
    name, input_names, output_names, options = naming
    return ca.Function(name, [*inputs, *outputs, *seeds], results, input_names, output_names, options)


def _is_active(values: ca.MX, terms: ca.MX, multipliers: ca.MX, lower: ca.MX, upper: ca.MX, least: ca.MX) -> ca.MX:
    """An interior solution leaves small multipliers on limits that it has not reached."""
    is_reached = ca.fabs(values - ca.if_else(multipliers > 0, upper, lower)) <= WEAK * terms
    return ca.logic_or(ca.fabs(multipliers) > least * (1 - is_reached), lower == upper)


def _linearised(model: ca.Function, inputs: list[ca.MX], outputs: list[ca.MX]) -> list[ca.MX]:
    """The outputs after one Newton step from the answer. At the answer, they vary with the inputs as it does."""
    (_, p, lbx, ubx, lbg, ubg, _, _), (x, _, _, lam_x, lam_g, _) = inputs, outputs
    gradients, hessian, jacobian = (nlp_function(model, name) for name in ("nlp_grad", "nlp_hess_l", "nlp_jac_g"))
    (_, g, slope, _), slopes = gradients(x, p, 1, lam_g), jacobian(x, p)[1]
    least = WEAK * ca.norm_inf(ca.vertcat(lam_x, lam_g))
    held = _is_active(x, ca.fabs(x), lam_x, lbx, ubx, least)
    active = _is_active(g, ca.fabs(g) + ca.mtimes(ca.fabs(slopes), ca.fabs(x)), lam_g, lbg, ubg, least)
    sizes = ca.mtimes(ca.fabs(slopes), ca.DM.ones(x.numel()))  # rows of one size keep the matrix regular
    sizes = ca.densify(sizes) + (sizes == 0)
    residual = ca.vertcat(
        ca.if_else(held, x - ca.if_else(lam_x > 0, ubx, lbx), slope),
        ca.if_else(active, (g - ca.if_else(lam_g > 0, ubg, lbg)) / sizes, lam_g * sizes),
    )
    slopes = ca.mtimes(ca.diag(1 / sizes), slopes)
    curvature = ca.triu2symm(hessian(x, p, 1, lam_g))
    whole = ca.blockcat([[curvature, slopes.T], [slopes, ca.MX(g.numel(), g.numel())]])
    is_equation = ca.vertcat(1 - held, active)
    matrix = ca.mtimes(ca.diag(is_equation), whole) + ca.diag(1 - is_equation)
    moved = ca.vertcat(x, lam_g) - ca.solve(matrix, residual, "qr") / ca.vertcat(ca.DM.ones(x.numel()), sizes)
    x, lam_g = ca.vertsplit(moved, [0, x.numel(), moved.numel()])
    f, g, slope, by_parameters = gradients(x, p, 1, lam_g)
    return [ca.densify(ca.vec(own)) for own in (x, f, g, -slope, lam_g, -by_parameters)]
