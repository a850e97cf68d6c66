"""Reading a `casadi.Opti`."""

from typing import Any

import casadi as ca
import numpy as np

from .symbols import CasadiSymbols, Names


def read_opti(opti: ca.Opti, needs_values: bool = True) -> tuple[dict[str, Any], "OptiSymbols"]:
    """The arguments of `Problem`, unscaled, and the symbols in which the user will ask for values."""
    if not isinstance(opti, ca.Opti):
        raise TypeError(f"from_opti takes a casadi.Opti, not {type(opti).__name__}.")
    used = {hash(symbol) for symbol in ca.symvar(ca.veccat(opti.x, opti.p))}
    advanced, values = opti.advanced, {}  # a copy, which knows the rows only once opti.x has been read
    for assignment in [*opti.initial(), *opti.value_parameters()]:
        if assignment.is_empty():
            continue
        number, symbol = sorted((assignment.dep(0), assignment.dep(1)), key=lambda side: side.is_symbolic())
        values[hash(symbol)] = ca.evalf(number)
    unused = []
    for symbol in advanced.symvar():
        if symbol.is_empty() or (meta := advanced.get_meta(symbol)).type == ca.OPTI_DUAL_G:
            continue
        value = values.setdefault(hash(symbol), ca.DM.zeros(symbol.sparsity()))
        if hash(symbol) not in used:
            unused.append((symbol, value))
        elif meta.type == ca.OPTI_VAR and meta.domain != ca.OPTI_DOMAIN_REAL:
            raise ValueError(f"{_describe(symbol, meta)} is an integer variable, and ctopt solves smooth problems.")
        elif needs_values and meta.type == ca.OPTI_PAR and np.isnan(value.full()).any():
            raise ValueError(f"The parameter {_describe(symbol, meta)} has no value: use opti.set_value.")

    symbols = OptiSymbols(opti, unused, values)
    arguments = {
        "nlp": {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g},
        "x0": symbols.numbers(opti.x),
        "p": symbols.numbers(opti.p),
        "lbg": opti.lbg,
        "ubg": opti.ubg,
        "x_scale": [None if scale == 1 else abs(scale) for scale in opti.x_linear_scale.full().ravel().tolist()],
        "names": {"g": Names(opti.g.numel(), lambda: _row_names(advanced))},
    }
    return arguments, symbols


class OptiSymbols(CasadiSymbols):
    """Symbols that the problem does not use have their initial values."""

    def __init__(self, opti: ca.Opti, unused: list[tuple[ca.MX, ca.DM]], values: dict[int, ca.DM]) -> None:
        super().__init__(*(ca.MX(0, 1) if vector.is_empty() else vector for vector in (opti.x, opti.p, opti.lam_g)))
        self._unused, self._values = unused, values

    def numbers(self, vector: ca.MX) -> ca.DM:
        """The guesses or values of its symbols. A multiplier without a guess is 0."""
        parts = (self._values.get(hash(own), ca.DM.zeros(own.sparsity())) for own in ca.symvar(vector))
        return ca.vertcat(ca.DM(0, 1), *(ca.DM(part.nonzeros()) for part in parts))

    def function(self, expression: Any) -> ca.Function:
        if isinstance(expression, ca.MX) and self._unused:
            symbols, values = zip(*self._unused)
            expression = ca.substitute([expression], list(symbols), [ca.MX(value) for value in values])[0]
        return super().function(expression)


def _describe(symbol: ca.MX, meta: Any) -> str:
    return f"{symbol.name()}{_place(meta)}"


def _place(meta: Any) -> str:
    frames = meta.extra.get("stacktrace")
    frame = frames[0] if isinstance(frames, list) and frames else frames
    return f" (line {frame['line']})" if frame else ""


def _row_names(advanced: Any) -> list[str]:
    """Opti's constraints have no names, but it knows the line on which each was made."""
    metas = [advanced.get_meta_con(constraint) for constraint in advanced.constraints()]
    places = [_place(meta) for meta in metas for _ in range(meta.canon.numel())]
    rows = range(advanced.g.numel())
    return [f"g[{row}]{places[row] if len(places) == len(rows) else ''}" for row in rows]
