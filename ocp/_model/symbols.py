"""A model's symbols: its named quantities, their values at the ends, time, and integrals."""

import pickle
import weakref
from typing import Any, NamedTuple

import casadi as ca
import numpy as np


class Quantity(NamedTuple):
    """`kind` is state, control, variable or parameter. For a constant, `start` and `end` are the symbol."""

    name: str
    kind: str
    symbol: ca.SX
    start: ca.SX
    end: ca.SX

    @property
    def size(self) -> int:
        return self.symbol.numel()

    @property
    def varies(self) -> bool:
        return self.kind in ("state", "control")

    @property
    def forms(self) -> tuple[ca.SX, ...]:
        """The symbol and, if it varies, its values at the start and at the end."""
        return (self.symbol, self.start, self.end) if self.varies else (self.symbol,)


class Integral(NamedTuple):
    symbol: ca.SX
    integrand: ca.SX


class Sealed:
    """Pickles its content as one piece. Bare SX pickles only so, and the symbols within keep their identity."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __getstate__(self) -> bytes:
        with ca.global_pickle_context():
            return pickle.dumps(self.content)

    def __setstate__(self, state: bytes) -> None:
        with ca.global_unpickle_context():
            self.content = pickle.loads(state)


class HoldsSymbols:
    """A base for objects with SX among their attributes, which makes them pickle."""

    def __getstate__(self) -> Sealed:
        return Sealed(self.__dict__)

    def __setstate__(self, state: Sealed) -> None:
        self.__dict__.update(state.content)


class Symbols:
    """The table only grows, so a solution can share it with a model that goes on changing."""

    def __init__(self, restored: bool = False) -> None:
        self.t = ca.SX.sym("t")
        self.tf = ca.SX(0)
        self.quantities: dict[str, Quantity] = {}
        self.integrals: list[Integral] = []
        self.restored = restored
        """True for a table from a pickle or a file, which must recognise the user's symbols by name."""
        _ALIVE.add(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, restored=True)
        _ALIVE.add(self)

    def declare(self, name: Any, kind: str, size: int) -> Quantity:
        if not isinstance(name, str) or not name:
            raise TypeError(f"A {kind} needs a name, not {name!r}.")
        if name in self.quantities or name == "t":
            raise ValueError(f"The name {name!r} is taken{' by time' if name == 't' else ''}.")
        entries = [name] if size == 1 else [f"{name}[{i}]" for i in range(size)]
        suffixes = ("", "(0)", "(tf)") if kind in ("state", "control") else ("",)
        columns = [ca.vertcat(*(ca.SX.sym(entry + suffix) for entry in entries)) for suffix in suffixes]
        self.quantities[name] = Quantity(name, kind, *(columns * 3)[:3])
        return self.quantities[name]

    def of_kind(self, *kinds: str) -> list[Quantity]:
        return [quantity for kind in kinds for quantity in self.quantities.values() if quantity.kind == kind]

    def integral(self, integrand: ca.SX) -> ca.SX:
        entries = []
        for entry in ca.densify(integrand).elements():
            self.integrals.append(Integral(ca.SX.sym(f"integral({brief(entry)})"), ca.SX(entry)))
            entries.append(self.integrals[-1].symbol)
        return ca.reshape(column(entries), integrand.shape)

    def at_end(self, expression: ca.SX, final: bool) -> ca.SX:
        varying = self.of_kind("state", "control")
        ends = [self.tf if final else 0, *(quantity.end if final else quantity.start for quantity in varying)]
        return ca.substitute(expression, self.varying(), column(ends))

    def parameters(self) -> ca.SX:
        return column(quantity.symbol for quantity in self.of_kind("parameter"))

    def varying(self) -> ca.SX:
        return column([self.t, *(quantity.symbol for quantity in self.of_kind("state", "control"))])

    def adopt(self, expression: Any, role: str) -> ca.SX:
        """A number, a name or an expression, as SX in this table's symbols. `role` begins any error."""
        if isinstance(expression, str):
            if expression != "t" and expression not in self.quantities:
                raise ValueError(f"{role} is {expression!r}, but the model's names are {list(self.quantities)}.")
            return self.t if expression == "t" else self.quantities[expression].symbol
        if isinstance(expression, list | tuple):
            return column(self.adopt(item, role) for item in expression)
        expression = as_sx(expression, role)
        entries = self._entries()
        own = {entry.element_hash() for entry in entries}
        for symbol in ca.symvar(expression):
            if symbol.element_hash() not in own:
                expression = ca.substitute(expression, symbol, self._twin(symbol, entries, role))
        return expression

    def quantity(self, symbol: Any, kinds: tuple[str, ...], role: str) -> tuple[Quantity, list[int]]:
        """The quantity that a symbol is, or is some entries of, and which entries."""
        if isinstance(symbol, str) and symbol not in self.quantities:
            names = [quantity.name for quantity in self.of_kind(*kinds)]
            raise ValueError(f"The model has no {' or '.join(kinds)} named {symbol!r}. It has {names}.")
        hashes = [entry.element_hash() for entry in self.adopt(symbol, role).elements()]
        for quantity in self.of_kind(*kinds):
            own = [entry.element_hash() for entry in quantity.symbol.elements()]
            if hashes and set(hashes) <= set(own):
                return quantity, [own.index(item) for item in hashes]
        raise ValueError(f"{role} must be a {' or '.join(kinds)} of this model, not {brief(symbol)}.")

    def _entries(self) -> list[Any]:
        parts = [part for quantity in self.quantities.values() for part in quantity.forms]
        return column([self.t, *parts, *(integral.symbol for integral in self.integrals)]).elements()

    def _twin(self, symbol: ca.SX, entries: list[Any], role: str) -> ca.SX:
        owner = next((table for table in list(_ALIVE) if table._holds(symbol)), None)
        if self.restored:
            for integral in owner.integrals if owner else ():
                if ca.is_equal(integral.symbol, symbol):
                    return self.integral(self.adopt(integral.integrand, role))
            for entry in entries:
                if entry.name() == symbol.name():
                    return ca.SX(entry)
        origin = "belongs to another model" if owner else "is not a symbol of this model"
        raise ValueError(f"{role} uses {symbol.name()}, which {origin}.")

    def _holds(self, symbol: ca.SX) -> bool:
        return any(entry.element_hash() == symbol.element_hash() for entry in self._entries())


_ALIVE: "weakref.WeakSet[Symbols]" = weakref.WeakSet()


def column(parts: Any) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *parts)


def brief(expression: Any) -> str:
    text = str(expression)
    return text if len(text) <= 50 else text[:47] + "..."


def as_sx(expression: Any, role: str) -> ca.SX:
    if isinstance(expression, bool | np.bool_):
        raise TypeError(f"{role} is the Python bool {expression}, which says nothing of the model's symbols.")
    if isinstance(expression, list | tuple):
        return column(as_sx(item, role) for item in expression)
    try:
        converted = ca.densify(ca.SX(expression))
    except (NotImplementedError, TypeError):
        raise TypeError(f"{role} must be a number or an SX expression, not {type(expression).__name__}.") from None
    function = ca.Function("scan", ca.symvar(converted), [converted])
    for k in range(function.n_instructions()):
        if function.instruction_id(k) == ca.OP_CONST and np.isnan(function.instruction_constant(k)):
            raise ValueError(
                f"{role} holds NaN. Python's math functions and float() turn a symbol into NaN without a word: "
                "use casadi.sin, casadi.sqrt and so on."
            )
    return converted


class Symbol(ca.SX):
    """SX in every respect, except that `a <= x <= b` fails in words that say what to write instead.

    A vector can be the key of a dict, too.
    """

    def __hash__(self) -> int:
        return int(self.element_hash()) if self.is_scalar() else id(self)

    def __le__(self, other: Any) -> ca.SX:
        return _Comparison(ca.le(self, other))

    def __ge__(self, other: Any) -> ca.SX:
        return _Comparison(ca.ge(self, other))

    def __lt__(self, other: Any) -> ca.SX:
        return _Comparison(ca.lt(self, other))

    def __gt__(self, other: Any) -> ca.SX:
        return _Comparison(ca.gt(self, other))


class _Comparison(ca.SX):
    def __bool__(self) -> bool:
        raise TypeError(
            f"{brief(self)} has no truth value, so it cannot stand in a chained comparison a <= x <= b or an `if`. "
            "Use two constraints, or model.subject_to(x, bounds=(a, b))."
        )
