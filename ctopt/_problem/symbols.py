"""The user's own symbols: their names, and expressions written in them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol, overload

import casadi as ca
import numpy as np

from .._arrays import Array


class Names(Sequence[str]):
    """Names that are made only when one is read: most runs print none."""

    def __init__(self, size: int, make: Callable[[], list[str]]) -> None:
        self._size, self._make = size, make

    @cached_property
    def _names(self) -> list[str]:
        return self._make()

    def __len__(self) -> int:
        return self._size

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        return self._names[index]

    def __repr__(self) -> str:
        return repr(self._names)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self._names,)


def numbered(letter: str, size: int) -> Names:
    return Names(size, lambda: [f"{letter}[{i}]" for i in range(size)])


def place_of(name: str, names: Sequence[str], role: str) -> int:
    """The index of the one entry with this name."""
    if (count := names.count(name)) != 1:
        cause = f"{count} have that name" if count else f"The first names are {list(names[:10])}"
        raise ValueError(f"No {'single ' * (role == 'parameter' or count > 1)}{role} is named {name!r}. {cause}.")
    return names.index(name)


def entry_names(symbol: Any) -> Names:
    """A name for each entry of a purely symbolic vector."""

    def make() -> list[str]:
        if isinstance(symbol, ca.SX):
            return [entry.name() for entry in symbol.elements()]
        return [
            part.name() if part.is_scalar() else f"{part.name()}[{i}]"
            for part in symbol.primitives()
            for i in range(part.nnz())
        ]

    return Names(symbol.numel(), make)


class Symbols(Protocol):
    """Translates what the user writes into CasADi expressions of a problem's x, p and lam_g."""

    def function(self, expression: Any) -> ca.Function:
        """The expression as a function of (x, p, lam_g)."""

    def parameter_index(self, parameter: Any) -> int:
        """Where this scalar parameter stands in p."""


class CasadiSymbols:
    """For problems written in SX or MX. `lam_g` is a symbol only where the user has one, as in Opti."""

    def __init__(self, x: Any, p: Any, lam_g: Any) -> None:
        self.inputs = [x, p, lam_g]

    def function(self, expression: Any) -> ca.Function:
        kind = type(self.inputs[0])
        try:
            expression = kind(expression)
        except (NotImplementedError, TypeError):
            raise TypeError(
                f"Expected an {kind.__name__} expression of the problem's symbols, not {type(expression).__name__}."
            ) from None
        function = ca.Function("value", self.inputs, [ca.densify(expression)], {"allow_free": True})
        if function.has_free():
            raise ValueError(f"{', '.join(function.get_free())}: not among the problem's symbols.")
        return function

    def parameter_index(self, parameter: Any) -> int:
        return selected_parameter(self.function(parameter), parameter)


class NamedSymbols:
    """For an unpickled problem. Symbols lose their identity in a pickle, so they are matched by name."""

    def __init__(self, x_names: Sequence[str], p_names: Sequence[str], rows: int) -> None:
        self.x_names, self.p_names, self.rows = x_names, p_names, rows

    def function(self, expression: Any) -> ca.Function:
        if not isinstance(expression, ca.SX | ca.MX):
            raise TypeError(f"An unpickled problem takes CasADi expressions, not {type(expression).__name__}.")
        x, p = ca.MX.sym("x", len(self.x_names)), ca.MX.sym("p", len(self.p_names))
        places: dict[str, int | None] = {}
        for index, name in enumerate([*self.x_names, *self.p_names]):
            places[name] = None if name in places else index
        free = ca.veccat(type(expression)(0, 1), *ca.symvar(expression))
        names = entry_names(free)
        unknown = [name for name in names if places.get(name) is None]
        if unknown:
            raise ValueError(f"{', '.join(unknown)}: the unpickled problem has no single symbol of this name.")
        inner = ca.Function("inner", [free], [ca.densify(expression)])
        value = inner(ca.vertcat(x, p)[[places[name] for name in names], 0])
        return ca.Function("value", [x, p, ca.MX.sym("lam_g", self.rows)], [value])

    def parameter_index(self, parameter: Any) -> int:
        return selected_parameter(self.function(parameter), parameter)


def selected_parameter(function: ca.Function, shown: Any) -> int:
    """The entry of p that a function of (x, p, lam_g) simply returns."""
    if function.numel_out(0) != 1:
        raise ValueError(f"The parameter must be a scalar, but {shown} has {function.numel_out(0)} entries.")
    used = function.jac_sparsity(0, 1).get_col()
    probe = np.pi + np.arange(function.numel_in(1))
    if len(used) != 1 or function.jac_sparsity(0, 0).nnz() or float(function(0, probe, 0)) != probe[used[0]]:
        raise ValueError(f"{shown} is not one of the problem's parameters.")
    return int(used[0])


def as_value(matrix: ca.DM) -> float | Array:
    """A float for a scalar, a 1-D array for a vector, and otherwise a 2-D array."""
    array = np.array(matrix.full())
    if array.size == 1:
        return float(array.item())
    return array.ravel() if 1 in array.shape else array
