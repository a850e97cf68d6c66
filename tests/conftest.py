import casadi as ca
import matplotlib
import numpy as np
import pytest

import ctopt

matplotlib.use("Agg")


@pytest.fixture
def nlp():
    """Builds a problem from a function of the variables that returns f, or f and a list of rows."""

    def build(define, x0, **data):
        x = ca.SX.sym("x", np.size(x0))
        stated = define(*ca.vertsplit(x))
        f, g = stated if isinstance(stated, tuple) else (stated, [])
        return ctopt.Problem({"x": x, "f": f, "g": g}, x0=x0, **data)

    return build


@pytest.fixture
def family():
    """As `nlp`, with one parameter, named p, after the variables."""

    def build(define, x0, p, **data):
        x, symbol = ca.SX.sym("x", np.size(x0)), ca.SX.sym("p")
        stated = define(*ca.vertsplit(x), symbol)
        f, g = stated if isinstance(stated, tuple) else (stated, [])
        data = {key: value(symbol) if callable(value) else value for key, value in data.items()}
        return ctopt.Problem({"x": x, "f": f, "g": g, "p": symbol}, x0=x0, p=p, **data)

    return build


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
