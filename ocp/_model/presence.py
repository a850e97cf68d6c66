"""In which phases each unknown quantity exists, where it jumps, and its limits there."""

from collections.abc import Iterator
from functools import cached_property

import casadi as ca
import numpy as np

from .._arrays import Array
from .draft import Declaration, Draft
from .expressions import column
from .limits import BOUNDS, FINAL, INITIAL, check_limits
from .relations import Relation
from .symbols import Instant, Leaf, Quantity

KINDS = ("state", "control", "algebraic", "variable")  # in the order of the unknowns


class Presence:
    """`declarations[name]` has one for each phase, by its number, in which the quantity exists.

    A state goes on from one phase to the next with one shared value. Where it `begins`, it has a value of its own.
    """

    def __init__(self, draft: Draft) -> None:
        self._symbols, self._phases = draft.symbols, draft.schedule.names
        self._parameters = column(quantity.symbol for quantity in draft.symbols.of_kind("parameter"))
        self._by_phase: list[dict[str, Declaration]] = [{} for _ in self._phases]
        self._last: tuple[bytes, Array] | None = None
        self.declarations: dict[str, dict[int, Declaration]] = {}
        self.begins: dict[str, set[int]] = {}
        self.jumps: dict[tuple[Leaf, int], ca.SX] = {}
        """The start of each entry that follows from the phase before, where its state begins anew."""
        places = {phase: k for k, phase in enumerate(self._phases)}
        jumped = {(leaf.name, phase) for leaf, phase in draft.jumps}
        for quantity in draft.symbols.of_kind(*KINDS):
            for phase, declaration in sorted(
                draft.declarations[quantity.name].items(), key=lambda item: places.get(item[0] or "", 0)
            ):
                for k in [places[phase]] if phase else range(1 if declaration.form == "constant" else len(places)):
                    self.add(
                        quantity, k, declaration if phase or declaration.form != "state" else self._part(declaration, k)
                    )
                    if declaration.form == "state":
                        self._join(draft, quantity, k, (quantity.name, self._phases[k]) in jumped)

    def add(self, quantity: Quantity, phase: int, declaration: Declaration) -> None:
        self.declarations.setdefault(quantity.name, {})[phase] = declaration
        if declaration.form != "constant":
            self._by_phase[phase][quantity.name] = declaration

    def of_phase(self, phase: int) -> dict[str, Declaration]:
        """Those of the quantities that vary in time."""
        return self._by_phase[phase]

    def form(self, name: str) -> str:
        return next(iter(self.declarations[name].values())).form

    def holds(self, name: str) -> Array:
        """The period of a held control in each phase."""
        own = self.declarations[name]
        return np.array([own[k].hold if k in own else np.inf for k in range(len(self._phases))])

    def relations(self, draft: Draft) -> Iterator[Relation]:
        """The bounds of Chebyshev controls, which are not bounds on their unknowns, and the jumps."""
        for name, declared in draft.declarations.items():
            for phase, declaration in declared.items():
                if declaration.form == "chebyshev":
                    label = f"the bounds of {name}{f' in {phase}' * bool(phase)}"
                    yield _as_relation(label, self._symbols.quantities[name].symbol, declaration.limits)._replace(
                        phase=phase
                    )
        rows: dict[tuple[str, str], list[ca.SX]] = {}
        for (leaf, k), value in self.jumps.items():
            start = self._symbols.symbol(leaf._replace(instant=Instant("start", self._phases[k])))
            rows.setdefault((leaf.name, self._phases[k]), []).append(start - value)
        for (name, phase), parts in rows.items():
            yield Relation.zero(f"the jump of {name} into {phase}", column(parts))

    @cached_property
    def offsets(self) -> dict[tuple[str, int], int]:
        """Where the limits of each quantity in each phase begin in `table`."""
        keys = [(name, k) for name, phases in self.declarations.items() for k in phases]
        return dict(zip(keys, np.cumsum([0, *(6 * self._symbols.quantities[name].size for name, _ in keys)]).tolist()))

    @cached_property
    def table(self) -> ca.Function:
        """parameters -> all limits, six for each entry."""
        rows = [ca.vec(self.declarations[name][k].limits.T) for name, k in self.offsets]
        return ca.Function("limits", [self._parameters], [ca.densify(column(rows))])

    @cached_property
    def are_constant(self) -> bool:
        return all(item.limits.is_constant() for phases in self.declarations.values() for item in phases.values())

    def values(self, p: Array) -> Array:
        """The numbers in `table`, checked."""
        p = p[: self._parameters.numel()]
        key = b"" if self.are_constant else p.tobytes()
        if self._last is None or self._last[0] != key:
            values = self.table(p).full().ravel()
            for (name, _), offset in self.offsets.items():
                quantity = self._symbols.quantities[name]
                check_limits(name, quantity.shape, values[offset : offset + 6 * quantity.size].reshape(-1, 6))
            self._last = key, values
        return self._last[1]

    def limits(self, name: str, phase: int, p: Array) -> Array:
        offset = self.offsets[name, phase]
        return self.values(p)[offset : offset + 6 * self._symbols.quantities[name].size].reshape(-1, 6)

    def _part(self, declaration: Declaration, phase: int) -> Declaration:
        """The model's initial values belong to the first phase, and its final values to the last."""
        limits = declaration.limits
        ends = (limits[:, end if phase == k else BOUNDS] for end, k in ((INITIAL, 0), (FINAL, len(self._phases) - 1)))
        return declaration._replace(limits=ca.horzcat(limits[:, BOUNDS], *ends))

    def _join(self, draft: Draft, state: Quantity, k: int, jumps: bool) -> None:
        own = self.declarations[state.name]
        limits, before = own[k].limits, own.get(k - 1)
        given = [not ca.is_equal(limits[i, INITIAL], limits[i, BOUNDS]) for i in range(state.size)] if before else []
        if before and not jumps and not any(given):
            end = before.limits[:, FINAL]
            if not ca.is_equal(end, limits[:, BOUNDS]):
                shared = ca.horzcat(ca.fmax(end[:, 0], limits[:, 0]), ca.fmin(end[:, 1], limits[:, 1]))
                self.add(state, k, own[k]._replace(limits=ca.horzcat(limits[:, BOUNDS], shared, limits[:, FINAL])))
            return
        self.begins.setdefault(state.name, set()).add(k)
        for i in range(state.size):
            leaf = Leaf("value", state.name, i)
            if (leaf, self._phases[k]) in draft.jumps:
                value = draft.jumps[leaf, self._phases[k]]
            elif before and not given[i]:
                value = self._symbols.symbol(leaf._replace(instant=Instant("end", self._phases[k - 1])))
            else:
                value = None
            if value is not None:
                self.jumps[leaf, k] = value


def _as_relation(name: str, symbol: ca.SX, limits: ca.SX) -> Relation:
    if limits.is_constant():
        return Relation(name, symbol, *ca.evalf(limits).full().T[BOUNDS])
    sides = [(side, i) for side in (0, 1) for i in range(symbol.numel())]
    sides = [(side, i) for side, i in sides if not limits[i, side].is_constant() or limits[i, side].is_regular()]
    rows = column((2 * side - 1) * (symbol[i] - limits[i, side]) for side, i in sides)
    return Relation(name, rows, np.full(len(sides), -np.inf), np.zeros(len(sides)))
