"""Each argument that takes data, in each form that data come in, gives the clean result or an error that says why."""

import re

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import ctopt
import ocp

X, P = ca.SX.sym("x", 4), ca.SX.sym("p", 4)
NLP = {"x": X, "p": P, "f": ca.sumsqr(X - P - 2) + ca.sum1(X**4), "g": X + X[::-1] ** 2}
TIMES = np.array([0.0, 0.7, 1.4, 2.1])


def solved(**data):
    return ctopt.solve(ctopt.Problem(NLP, **data)).x


def started(key):
    return lambda v: ctopt.solve(ctopt.Problem(NLP), warm_start={"x": np.ones(4), key: v}).x


def called(key):
    return lambda v: ctopt.nlpsol("solver", NLP)(**{key: v})["x"].full()


def control(state=None, steer=None, change=None, **options):
    model = ocp.Model(tf=2.1)
    x = model.state("x", size=4, **{"guess": 0.5} | (state or {}))
    u, gain = model.control("u", size=4, **steer or {}), model.parameter("gain", np.ones(4))
    model.set_der(x, gain * u - x)
    extra = change(model, x) if change else None
    model.minimize(model.integral(ca.sumsqr(x - 2) + ca.sumsqr(u)) + (extra if isinstance(extra, ca.SX) else 0))
    solution = model.solve(**options or {"intervals": 3})
    return np.array([solution.cost, solution.success])


def dosed():
    model = ocp.Model()
    phases = [model.phase(f"dose {k}", 0.7) for k in range(3)]
    amount = model.state("amount", initial=1)
    model.set_der(amount, -model.variable("rate", guess=1) * amount)
    for phase in phases[1:]:
        phase.jump(amount, amount + 1)
    return model, amount


def fitted(times=TIMES, values=(1, 1.5, 1.8, 0.9), sigma=None):
    model, amount = dosed()
    model.minimize(model.fit(amount, times, values, sigma, side="right"))
    return model.solve(intervals=3).value("rate")


def sampled(times):
    model, amount = dosed()
    model.subject_to(model["rate"] == 1)
    solution = model.solve(intervals=3)
    return np.append(solution.sample(amount, times), solution.to_frame(times)["amount"])


def driven(times, values, kind):
    return control(change=lambda model, x: model.integral(x[0] * model.data("price", times, values, kind)))


def changed(values):
    def change(model, x):
        model.set_value(price := model.data("price", TIMES, np.ones(4)), values)
        return model.integral(x[0] * price)

    return control(change=change)


def looked_up(grid, kind):
    return ocp.table(grid, np.exp(np.asarray(grid, float).round(6)), kind)(np.linspace(0.1, 2, 9))


# Each takes four positive numbers below 1. After it comes what a missing entry means, or None if it is a mistake.
VALUES = {
    **{key: (lambda v, key=key: solved(**{key: v}), None) for key in ("x0", "p", "x_scale")},
    **{key: (lambda v, key=key: solved(**{key: v}), np.inf) for key in ("ubx", "ubg")},
    **{key: (lambda v, key=key: solved(p=-4, **{key: v}), -np.inf) for key in ("lbx", "lbg")},
    **{f"warm {key}": (started(key), None) for key in ("x", "lam_x", "lam_g", "x_scale")},
    **{f"nlpsol {key}": (called(key), None) for key in ("x0", "lam_x0")},
    "nlpsol ubx": (called("ubx"), np.inf),
    "solve p": (lambda v: ctopt.solve(ctopt.Problem(NLP), p=v).x, None),
    "replace": (lambda v: ctopt.solve(ctopt.Problem(NLP).replace(ubx=v)).x, np.inf),
    "response": (lambda v: ctopt.solve(ctopt.Problem(NLP)).response(v)[0], None),
    **{key: (lambda v, key=key: control({key: v}), "None") for key in ("initial", "final")},
    **{key: (lambda v, key=key: control({key: v}), None) for key in ("guess", "scale")},
    "Line": (lambda v: control({"guess": ocp.Line(v, 1)}), None),
    "bounds": (lambda v: control(steer={"bounds": (None, v)}), np.inf),
    "subject_to": (lambda v: control(change=lambda model, x: model.subject_to(x, bounds=(None, v))), np.inf),
    "coefficients": (lambda v: control(steer={"basis": ocp.Chebyshev(4), "coefficients": v}), None),
    "parameter": (lambda v: control(change=lambda m, x: m.integral(ca.dot(m.parameter("w", v), x))), None),
    "set_value": (lambda v: control(change=lambda model, x: model.set_value("gain", v)), None),
    "p": (lambda v: control(intervals=3, p=v), None),
    "p by name": (lambda v: control(intervals=3, p={"gain": v}), None),
    "Table": (lambda v: control(change=lambda m, x: m.variable("z", guess=ocp.Table(TIMES, v)) ** 2), np.nan),
    "data": (lambda v: driven(TIMES, v, "cubic"), np.nan),
    "data again": (changed, np.nan),
    "measured": (lambda v: fitted(values=v), np.nan),
    "sigma": (lambda v: fitted(sigma=v), None),
    "table": (lambda v: ocp.table(TIMES, v)(1.0), None),
    "table's argument": (lambda v: ocp.table([0, 1], [1, 3])(v), np.nan),
}
# Each takes rising times. With True, one that repeats another changes nothing.
GRIDS = {
    "fit": (fitted, False),
    "sample": (sampled, False),
    "mesh": (lambda t: control(mesh=t), True),
    **{
        f"{kind} data": (lambda t, kind=kind: driven(t, np.asarray(t, float).round(6) ** 2, kind), True)
        for kind in ("step", "linear", "cubic", "monotone")
    },
    **{f"{kind} table": (lambda t, kind=kind: looked_up(t, kind), True) for kind in ("linear", "cubic", "monotone")},
}
WHOLE = {
    "list": list,
    "float32": np.float32,
    "list of float32": lambda v: list(np.float32(v)),
    "column": lambda v: v[:, None],
    "DM": ca.DM,
    "Series": pd.Series,
    "nullable Series": lambda v: pd.Series(v, dtype="Float64"),
    "unmasked": np.ma.masked_array,
}
GAPPED = {
    "masked": lambda v: v,
    "list of masked": list,
    "masked float32": lambda v: v.astype(np.float32),
    "masked rows": lambda v: list(v[:, None]),
    "NA": lambda v: pd.Series(v.filled(np.nan), dtype="Float64"),
}


def drawn(*words):
    random = np.random.default_rng([*" ".join(words).encode()])
    return random.uniform(0.2, 0.9, 4).round(3), random.integers(1, 3)


@pytest.mark.parametrize("argument", VALUES)
def test_any_container_gives_the_same_result(argument):
    call, values = VALUES[argument][0], drawn(argument)[0]
    clean = np.ravel(call(values))
    for form, convert in WHOLE.items():
        if (argument, form) != ("coefficients", "column"):  # there a row belongs to each entry
            assert np.ravel(call(convert(values))) == pytest.approx(clean, rel=1e-6, abs=1e-7), form


@pytest.mark.parametrize("form", GAPPED)
@pytest.mark.parametrize("argument", VALUES)
def test_the_number_under_a_mask_is_never_used(argument, form):
    (call, meaning), (values, gap) = VALUES[argument], drawn(argument, form)
    clean = [value if k != gap else None if meaning == "None" else meaning for k, value in enumerate(values.tolist())]
    values[gap] = 0.05
    try:
        found = call(GAPPED[form](np.ma.masked_equal(values, 0.05)))
    except (ValueError, TypeError) as error:
        assert re.search("masked|nan|<NA>", str(error), re.IGNORECASE)
        assert meaning is None or form in ("NA", "masked rows")
    else:
        assert meaning is not None
        assert np.ravel(found) == pytest.approx(np.ravel(call(clean)), rel=1e-6, abs=1e-7, nan_ok=True)


@pytest.mark.parametrize("argument", GRIDS)
def test_times_in_any_form_give_the_same_result(argument):
    call, may_repeat = GRIDS[argument]
    clean, forms = np.ravel(call(TIMES)), WHOLE.copy()
    if "table" not in argument and argument != "mesh":  # these have no other times to be compared with
        forms["once float32"] = lambda t: np.float32(t).astype(float)
        forms["sum in float32"] = lambda t: np.cumsum(np.float32([0, 0.7, 0.7, 0.7]))
    for k in range(1, 4) if may_repeat else ():
        forms[f"repeat {k}"] = lambda t, k=k: np.insert(t, k, np.nextafter(t[k], 0))
    for form, convert in forms.items():
        assert np.ravel(call(convert(TIMES))) == pytest.approx(clean, rel=1e-6), form
    with pytest.raises(ValueError, match="masked"):
        call(np.ma.masked_equal(TIMES, 0.7))


@pytest.mark.parametrize("convert", [lambda t: t, float, lambda t: float(str(t))])
@pytest.mark.parametrize("container", [lambda t: t, lambda t: t.tolist()])
def test_a_horizon_in_single_precision_fits_its_data(convert, container):
    times = np.float32([0, 0.05, 0.1])
    model = ocp.Model(tf=convert(times[-1]))
    model.set_der(x := model.state("x", initial=0), model.data("rate", container(times), [1, 1, 1]))
    assert model.solve().sample(x, times[-1]) == pytest.approx(0.1)


def test_names_that_clash_are_told_apart_or_refused():
    model = ocp.Model(tf=1)
    for name, size, value in ("x", 2, [1, 2]), ("x[0]", 1, 7):
        model.set_der(model.state(name, size=size, initial=value), 0)
    assert model.solve().to_frame([0]).iloc[0].to_dict() == pytest.approx({"x[0]": 1, "x[1]": 2, "x[0]_": 7})
    problem = ctopt.Problem(NLP, names={"x": list("aabc"), "p": list("aabc")})
    for call in (
        lambda: ctopt.solve(problem, p={"a": 1}),
        lambda: ctopt.solve(problem).plot("a"),
        lambda: ctopt.Continuation(problem, fixed=["a"]),
    ):
        with pytest.raises(ValueError, match="2 have that name"):
            call()
