"""The inputs of a solver, read as a `casadi.Function` reads them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

INPUTS = {"x0": 0, "p": 0, "lbx": -np.inf, "ubx": np.inf, "lbg": -np.inf, "ubg": np.inf, "lam_x0": 0, "lam_g0": 0}
OUTPUTS = "x", "f", "g", "lam_x", "lam_g", "lam_p"


class SolverValueError(ValueError, RuntimeError):
    """CasADi raises a RuntimeError for every bad input, and scripts catch that."""


class SolverTypeError(TypeError, RuntimeError):
    """As `SolverValueError`."""


@contextmanager
def as_runtime_errors() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise SolverValueError(*error.args) from None
    except TypeError as error:
        raise SolverTypeError(*error.args) from None


def with_defaults(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Under all the inputs' names. One that is empty counts as left out."""
    data: dict[str, Any] = dict(INPUTS)
    for key, value in inputs.items():
        if key not in INPUTS:
            raise SolverTypeError(f"{key!r} is not an input. The inputs are {', '.join(INPUTS)}.")
        is_empty = 0 in getattr(value, "shape", ()) or (isinstance(value, list | tuple) and not value)
        data[key] = INPUTS[key] if value is None or is_empty else value
    return data


def has_nan(value: Any) -> bool:
    """Whether an array of numbers holds NaN or infinity."""
    if isinstance(value, ca.DM):
        return not value.is_regular()
    return (
        isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind == "f" and not np.isfinite(value).all()
    )


def cases(data: dict[str, Any], shapes: Mapping[str, tuple[int, int]]) -> list[dict[str, Any]]:
    """One for each solve. An input may hold several side by side, each of the shape that is expected."""
    parts: dict[str, list[Any]] = {}
    for key, value in data.items():
        (rows, columns), shape = shapes[key], list(getattr(value, "shape", ()))
        if len(shape) == 2 and shape[1] > columns > 0:
            width = columns if shape[0] == rows and not shape[1] % columns else int(shape[0] == rows * columns)
            table = np.asarray(value) if hasattr(value, "iloc") else value
            parts |= {key: [table[:, k : k + width] for k in range(0, shape[1], width)]} if width else {}
    count = max(map(len, parts.values()), default=1)
    if uneven := [key for key, own in parts.items() if count % len(own)]:
        raise SolverValueError(f"{uneven[0]} holds {len(parts[uneven[0]])} cases, but another input holds {count}.")
    return [data | {key: own[k % len(own)] for key, own in parts.items()} for k in range(count)]


def as_dict(nlp: Any) -> Any:
    """An NLP in any of the forms that `casadi.nlpsol` takes."""
    if isinstance(nlp, str | ca.Importer):
        raise TypeError("ctopt needs the NLP's expressions, and cannot read it from a file. To compile, use jit.")
    if isinstance(nlp, ca.NlpBuilder):
        return {"x": ca.vertcat(*nlp.x), "f": nlp.f, "g": ca.vertcat(ca.MX(0, 1), *nlp.g)}
    if not isinstance(nlp, ca.Function):
        return nlp
    if (nlp.n_in(), nlp.n_out()) != (2, 2):
        raise ValueError(f"An NLP given as a Function must map (x, p) to (f, g), but this is {nlp}.")
    inputs = nlp.mx_in()
    return dict(zip("xpfg", [*inputs, *nlp.call(inputs)]))
