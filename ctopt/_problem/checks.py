"""Checks on an `nlp` dict, each of which names the mistake."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array


def checked_nlp(nlp: Any) -> dict[str, Any]:
    """The dict with all of x, p, f and g present, as dense columns of one symbolic type."""
    if not isinstance(nlp, Mapping):
        raise TypeError(f"nlp must be a dict with keys 'x', 'f', 'g' and 'p', not {type(nlp).__name__}.")
    for key in nlp:
        if key not in ("x", "f", "g", "p"):
            raise ValueError(f"nlp has the unknown key {key!r}: its keys are 'x', 'f', 'g' and 'p'.")
    if "x" not in nlp:
        raise ValueError("nlp has no 'x': the variables are required.")
    first = nlp["x"][0] if isinstance(nlp["x"], list | tuple) and nlp["x"] else nlp["x"]
    kind = next((kind for kind in (ca.SX, ca.MX) if isinstance(getattr(first, "cat", first), kind)), None)
    if kind is None:
        raise TypeError(f"nlp['x'] must be a CasADi SX or MX symbol, not {type(nlp['x']).__name__}.")
    checked = {key: _column(key, nlp.get(key), kind) for key in ("x", "p", "f", "g")}
    if checked["f"].is_empty():
        checked["f"] = kind(0)
    if checked["f"].numel() != 1:
        raise ValueError(f"nlp['f'] must be a scalar, but it has {checked['f'].numel()} entries.")
    if checked["x"].is_empty():
        raise ValueError("nlp['x'] is empty: there is nothing to optimise.")
    for key in ("x", "p"):
        if not checked[key].is_valid_input():
            raise ValueError(f"nlp[{key!r}] must consist of symbols alone, not of expressions or numbers.")
    return checked


def _column(key: str, value: Any, kind: type) -> Any:
    if value is None:
        return kind(0, 1)
    if isinstance(value, list | tuple):
        return ca.vertcat(kind(0, 1), *(_column(key, item, kind) for item in value))
    if isinstance(value, bool):
        raise TypeError(f"nlp[{key!r}] is the Python bool {value}, not an expression of the variables.")
    try:
        value = kind(getattr(value, "cat", value))
    except (NotImplementedError, TypeError):
        raise TypeError(
            f"nlp[{key!r}] is of type {type(value).__name__}, but nlp['x'] is {kind.__name__}: use one type."
        ) from None
    return kind(0, 1) if value.is_empty() else ca.densify(ca.vec(value))


def model_function(nlp: Mapping[str, Any]) -> ca.Function:
    """(x, p) -> (f, g), refusing stray and repeated symbols."""
    try:
        model = ca.Function("model", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]], {"allow_free": True})
    except RuntimeError:
        both = ca.vertcat(nlp["x"], nlp["p"])
        parts = both.elements() if isinstance(both, ca.SX) else both.primitives()
        seen: set[int] = set()
        for part in parts:
            if hash(part) in seen:
                raise ValueError(f"The symbol {part} appears twice among nlp['x'] and nlp['p'].") from None
            seen.add(hash(part))
        raise
    if model.has_free():
        stray = ", ".join(model.get_free()[:5])
        raise ValueError(f"The model uses {stray}, which is in neither nlp['x'] nor nlp['p'].")
    return model


def refuse_nan_constants(model: ca.Function, values: Array, names: Sequence[str]) -> None:
    """`values` are (f, g) at the start. Only rows that are NaN there can hold a NaN constant."""
    suspects = np.flatnonzero(np.isnan(values))
    if not model.is_a("SXFunction"):
        return
    x, p = model.sx_in()
    rows = ca.vertcat(*model(x, p))

    def holds_nan(indices: Array) -> bool:
        part = ca.Function("part", [x, p], [rows[indices.tolist()]])
        return any(
            part.instruction_id(k) == ca.OP_CONST and np.isnan(part.instruction_constant(k))
            for k in range(part.n_instructions())
        )

    if not holds_nan(suspects):
        return
    while suspects.size > 1:
        head, tail = np.array_split(suspects, 2)
        suspects = head if holds_nan(head) else tail
    name = "The cost" if suspects[0] == 0 else names[suspects[0] - 1]
    raise ValueError(
        f"{name} holds a NaN constant. Python's math functions and float() turn a CasADi symbol "
        "into NaN without a word: use casadi.sin, casadi.sqrt and so on."
    )
