"""A model's symbols, and what each of them stands for."""

import weakref
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca

from .._arrays import Array
from .expressions import as_sx, brief, column, entries, symbols_in
from .readings import Tables

Shape = tuple[int, int]
CONSTANT_KINDS = ("variable", "parameter")


class Quantity(NamedTuple):
    """`kind` is state, control, algebraic, data, variable or parameter. `symbol` is a column, even for a matrix."""

    name: str
    kind: str
    symbol: ca.SX
    shape: Shape
    hidden: bool = False
    """True for one that the library has added, such as the rate of a continuous control."""

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def entry_name(self, entry: int) -> str:
        return entry_name(self.name, self.shape, entry)


def entry_name(name: str, shape: Shape, entry: int) -> str:
    if shape[1] > 1:
        return f"{name}[{entry % shape[0]},{entry // shape[0]}]"
    return name if shape[0] == 1 else f"{name}[{entry}]"


class Instant(NamedTuple):
    """The "start" or "end" of a phase, or of the horizon; or the "left" or "right" side of a numbered moment."""

    side: str
    phase: str | None = None
    moment: int | None = None

    def place(self, phases: Sequence[str]) -> int:
        """The number of the phase that this is the start or the end of."""
        if self.phase is None:
            return 0 if self.side == "start" else len(phases) - 1
        return phases.index(self.phase)


START, END = Instant("start"), Instant("end")


class Leaf(NamedTuple):
    """What a scalar symbol stands for. Without an instant, it is taken at each point in time.

    | role     | meaning
    | value    | an entry of the quantity `name`, or its derivative of this `order`
    | time     | t
    | delayed  | such an entry at t less the lag with the number `lag`
    | total    | the integral or fit with the number `entry`
    | mode     | the outcome of a comparison or rounding of t, constant between two breakpoints

    The transcription adds roles of its own, for numbers that it supplies at each point.
    """

    role: str
    name: str = ""
    entry: int = 0
    order: int = 0
    instant: Instant | None = None
    lag: int = -1


TIME = Leaf("time")


class Measurements(NamedTuple):
    """A row for each time. A weight is 1/sigma, and 0 marks a gap."""

    times: Array
    values: Array
    weights: Array
    has_sigma: bool
    side: str | None = None
    """Which value a sample on a jump is compared with. None, if the user has not said, means the right one."""


class Total(NamedTuple):
    """The integral of `expression` over a phase or the horizon, or else its misfit to `measurements`."""

    symbol: ca.SX
    expression: ca.SX
    phase: str | None = None
    measurements: Measurements | None = None
    loss: str = "linear"
    noise: ca.SX | None = None
    """For each entry of a fit, a sigma that depends on variables or parameters."""


class Symbols:
    """The table only grows, so a solution can share it with a model that goes on changing."""

    def __init__(self, restored: bool = False) -> None:
        self.quantities: dict[str, Quantity] = {}
        self.totals: list[Total] = []
        self.moments: list[ca.SX] = []
        """The times that `at` was given."""
        self.lags: list[ca.SX] = []
        self.known_times: dict[Instant, ca.SX] = {}
        """The ends that need no symbol of their own, as they are a number or a variable."""
        self.tables = Tables()
        self.restored = restored
        """True for a table from a pickle or a file, which must recognise the user's symbols by name."""
        self._symbols: dict[Leaf, ca.SX] = {}
        self._leaves: dict[int, Leaf] = {}
        self.t = self.symbol(TIME)
        _ALIVE.add(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, restored=True)
        self._leaves = {symbol.element_hash(): leaf for leaf, symbol in self._symbols.items()}
        _ALIVE.add(self)

    def check_name(self, name: Any, kind: str) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(f"A{'n' * (kind == 'algebraic')} {kind} needs a name, not {name!r}.")
        if name in self.quantities or name == "t":
            raise ValueError(f"The name {name!r} is taken{' by time' if name == 't' else ''}.")

    def declare(self, name: str, kind: str, shape: Shape, hidden: bool = False) -> Quantity:
        self.check_name(name, kind)
        symbols = [
            self._add(Leaf("value", name, entry), entry_name(name, shape, entry))
            for entry in range(shape[0] * shape[1])
        ]
        self.quantities[name] = Quantity(name, kind, column(symbols), shape, hidden)
        return self.quantities[name]

    def of_kind(self, *kinds: str) -> list[Quantity]:
        return [quantity for kind in kinds for quantity in self.quantities.values() if quantity.kind == kind]

    def symbol(self, leaf: Leaf) -> ca.SX:
        return self._symbols[leaf] if leaf in self._symbols else self._add(leaf, self.label(leaf))

    def column(self, leaves: Iterable[Leaf]) -> ca.SX:
        return column(map(self.symbol, leaves))

    def leaves(self, expression: ca.SX) -> list[Leaf]:
        return [self._leaves[symbol.element_hash()] for symbol in symbols_in(expression)]

    def replaced(self, expression: ca.SX, replacements: dict[Leaf, Any]) -> ca.SX:
        if not replacements:
            return expression
        return ca.substitute(expression, self.column(replacements), column(replacements.values()))

    def kind(self, leaf: Leaf) -> str:
        """That of the quantity, or else the role."""
        return self.quantities[leaf.name].kind if leaf.role == "value" else leaf.role

    def varies(self, leaf: Leaf) -> bool:
        return leaf.instant is None and self.kind(leaf) not in (*CONSTANT_KINDS, "total")

    def varying(self, expression: ca.SX) -> list[Leaf]:
        return list(filter(self.varies, self.leaves(expression)))

    def label(self, leaf: Leaf) -> str:
        if leaf.role == "value":
            name = "der(" * leaf.order + self.quantities[leaf.name].entry_name(leaf.entry) + ")" * leaf.order
        elif leaf.role == "delayed":
            name = f"{self.quantities[leaf.name].entry_name(leaf.entry)}(t-{brief(self.lags[leaf.lag])})"
        else:
            name = "t" if leaf.role == "time" else f"{leaf.role}_{leaf.entry}"
        if leaf.instant is None:
            return name
        side, phase, moment = leaf.instant
        if moment is not None:
            return f"{name}({brief(self.moments[moment])}{'-' * (side == 'left')})"
        end = ("" if phase is None else f"{phase}.") + ("t0" if side == "start" else "tf")
        return end if leaf.role == "time" else f"{name}({end})"

    def total(self, expression: ca.SX, phase: str | None, measurements: Measurements | None = None, *fit: Any) -> ca.SX:
        name = f"{'' if phase is None else phase + '.'}{'fit' if measurements else 'integral'}({brief(expression)})"
        self.totals.append(
            Total(self._add(Leaf("total", entry=len(self.totals)), name), expression, phase, measurements, *fit)
        )
        return self.totals[-1].symbol

    def moment(self, time: ca.SX, side: str) -> Instant:
        self.moments.append(time)
        return Instant(side, moment=len(self.moments) - 1)

    def lag(self, length: ca.SX) -> int:
        """Its number."""
        known = [k for k, own in enumerate(self.lags) if ca.is_equal(own, length, 10)]
        self.lags += [] if known else [length]
        return known[0] if known else len(self.lags) - 1

    def time_at(self, instant: Instant) -> ca.SX:
        if instant.moment is not None:
            return self.moments[instant.moment]
        return self.known_times[instant] if instant in self.known_times else self.symbol(TIME._replace(instant=instant))

    def at(self, expression: ca.SX, instant: Instant) -> ca.SX:
        values = {
            leaf: self.time_at(instant) if leaf == TIME else self.symbol(leaf._replace(instant=instant))
            for leaf in self.varying(expression)
        }
        return self.replaced(expression, values)

    def adopt(self, expression: Any, role: str) -> ca.SX:
        """A number, a name or an expression, as SX in this table's symbols. `role` begins any error."""
        if isinstance(expression, str):
            if expression != "t" and expression not in self.quantities:
                names = [name for name, quantity in self.quantities.items() if not quantity.hidden]
                raise ValueError(f"{role} is {expression!r}, but the model's names are {names}.")
            quantity = self.quantities.get(expression)
            return ca.reshape(quantity.symbol, quantity.shape) if quantity else self.t
        if isinstance(expression, list | tuple):
            return column(ca.vec(self.adopt(item, role)) for item in expression)
        if (expression := as_sx(expression, role)).is_constant():
            return expression
        self.tables.note(expression)
        foreign = [symbol for symbol in symbols_in(expression) if symbol.element_hash() not in self._leaves]
        if not foreign:
            return expression
        return ca.substitute(expression, column(foreign), column(self._twin(symbol, role) for symbol in foreign))

    def quantity(self, symbol: Any, kinds: tuple[str, ...], role: str) -> tuple[Quantity, list[int]]:
        """The quantity that a symbol is, or is some entries of, and which entries."""
        wanted = " or ".join(kinds)
        if isinstance(symbol, str) and symbol not in self.quantities:
            names = [quantity.name for quantity in self.of_kind(*kinds) if not quantity.hidden]
            raise ValueError(f"The model has no {wanted} named {symbol!r}. It has {names}.")
        if isinstance(symbol, str) and (named := self.quantities[symbol]).kind in kinds:
            return named, list(range(named.size))
        leaves = [self._leaves.get(entry.element_hash(), TIME) for entry in entries(self.adopt(symbol, role))]
        name = leaves[0].name if leaves else ""
        if leaves and all(leaf == Leaf("value", name, leaf.entry) for leaf in leaves) and self.kind(leaves[0]) in kinds:
            return self.quantities[name], [leaf.entry for leaf in leaves]
        raise ValueError(f"{role} must be a {wanted} of this model, not {brief(symbol)}.")

    def _add(self, leaf: Leaf, name: str) -> ca.SX:
        symbol = self._symbols[leaf] = ca.SX.sym(name)
        self._leaves[symbol.element_hash()] = leaf
        return symbol

    def _twin(self, symbol: ca.SX, role: str) -> ca.SX:
        owner = next((table for table in list(_ALIVE) if symbol.element_hash() in table._leaves), None)
        twin = self._same_as(symbol, owner, role) if self.restored else None
        if twin is None:
            origin = "belongs to another model" if owner else "is not a symbol of this model"
            raise ValueError(f"{role} uses {symbol.name()}, which {origin}.")
        return twin

    def _same_as(self, symbol: ca.SX, owner: "Symbols | None", role: str) -> ca.SX | None:
        if owner is None:
            named = [own for own in self._symbols.values() if own.name() == symbol.name()]
            if sum(self._leaves[own.element_hash()].instant is None for own in named) > 1:
                raise ValueError(f"{role} uses {symbol.name()}, but the model has {len(named)} symbols of that name.")
            return named[0] if named else None
        leaf = owner._leaves[symbol.element_hash()]
        if leaf.role == "total":
            total = owner.totals[leaf.entry]
            noise = None if total.noise is None else self.adopt(total.noise, role)
            return self.total(self.adopt(total.expression, role), total.phase, total.measurements, total.loss, noise)
        if leaf.role in ("value", "delayed") and Leaf("value", leaf.name, leaf.entry) not in self._symbols:
            return None
        if leaf.role == "delayed":
            leaf = leaf._replace(lag=self.lag(self.adopt(owner.lags[leaf.lag], role)))
        if leaf.instant and leaf.instant.moment is not None:
            time = self.adopt(owner.moments[leaf.instant.moment], role)
            leaf = leaf._replace(instant=self.moment(time, leaf.instant.side))
        return self.symbol(leaf)


_ALIVE: "weakref.WeakSet[Symbols]" = weakref.WeakSet()
