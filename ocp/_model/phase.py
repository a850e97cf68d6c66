"""The part of the vocabulary that belongs to one phase."""

from typing import Any

import casadi as ca

from .expressions import Symbol, brief
from .scope import Scope
from .symbols import Instant


class Phase(Scope):
    """A stretch of the horizon, from `Model.phase`. What is declared or stated on it holds in it alone."""

    @property
    def name(self) -> str:
        return str(self._phase)

    @property
    def duration(self) -> ca.SX:
        return Symbol(self._draft.schedule.durations[self.name].expression)

    def jump(self, state: Any, value: Any) -> None:
        """Start a state at `value`, an expression of the values just before. None leaves the start free."""
        quantity, leaves = self._own(state, ("state", "control"), "What jumps")
        declarations, names = self._draft.declarations[quantity.name], self._draft.schedule.names
        if any(declaration.form != "state" for declaration in declarations.values()):
            raise ValueError(f"The control {quantity.name} is not continuous, so it is free to jump already.")
        if self.name == names[0]:
            raise ValueError(
                f"{self.name} is the first phase, so {brief(state)} has nothing to jump from: use initial=."
            )
        values: list[Any] = [None] * len(leaves)
        if value is not None:
            before = Instant("end", names[names.index(self.name) - 1])
            values = [
                self._symbols.at(item, before) for item in self._for_each(state, value, f"The jump of {quantity.name}")
            ]
        self._draft.jumps |= {(leaf, self.name): item for leaf, item in zip(leaves, values)}
        self._draft.revision += 1

    def __repr__(self) -> str:
        duration = self._draft.schedule.durations[self.name].expression
        return f"Phase({self.name!r}, duration={brief(duration)})"
