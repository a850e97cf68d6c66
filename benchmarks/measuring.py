"""Timing, and IPOPT set up as a user would."""

import time
from statistics import geometric_mean

import casadi as ca

# The options that make IPOPT use a warm start well.
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6} | {
    f"warm_start_{name}": 1e-9
    for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
}


def timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def best_times(ours, theirs, rounds=5):
    """The least time of each, taken in turns so that both meet the same load."""
    times = []
    while len(times) < rounds and sum(map(sum, times)) < 20:
        times.append((timed(ours)[1], timed(theirs)[1]))
    return min(pair[0] for pair in times), min(pair[1] for pair in times)


def ipopt(nlp, **options):
    quiet = {"print_level": 0, "sb": "yes", "max_wall_time": 60.0}
    return ca.nlpsol(
        "ipopt", "ipopt", nlp, {"print_time": False, "show_eval_warnings": False, "ipopt": quiet | options}
    )


def fatrop(nlp, **own):
    """For stages whose rows are all equalities."""
    options = {"structure_detection": "auto", "equality": [True] * nlp["g"].numel(), "fatrop": {"print_level": 0} | own}
    return ca.nlpsol("fatrop", "fatrop", nlp, {"print_time": False, "show_eval_warnings": False} | options)


def uno(nlp):
    """With the preset that follows IPOPT."""
    return ca.nlpsol("uno", "uno", nlp, {"print_time": False, "uno": {"preset": "ipopt", "logger": "SILENT"}})


def piqp(nlp):
    """For a convex QP, at IPOPT's tolerance."""
    options = {"eps_abs": 1e-8, "eps_rel": 1e-9, "verbose": False}
    return ca.qpsol("piqp", "piqp", nlp, {"print_time": False, "error_on_fail": False, "piqp": options})


def as_sx(problem):
    """A problem's nlp as plain SX, and its numbers, so that both solvers get one and the same graph."""
    nlp = problem.nlp
    model = ca.Function("model", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]]).expand()
    x, p = model.sx_in()
    data = {key: getattr(problem, key) for key in ("x0", "p", "lbx", "ubx", "lbg", "ubg")}
    return dict(zip("xpfg", (x, p, *model(x, p)))), data


def summary(name, ratios):
    if not (ratios := sorted(ratios)):
        return
    spread = f"from {ratios[0]:.2f} to {ratios[-1]:.2f}, {sum(ratio > 1 for ratio in ratios)} of {len(ratios)} above 1"
    print(f"{name}: geometric mean {geometric_mean(ratios):.2f} ({spread})")
