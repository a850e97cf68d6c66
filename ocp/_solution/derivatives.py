"""The methods of a solution that say how it moves, and how well a fit knows it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._model.expressions import brief
from .._model.numbers import choice, number
from .._solving.solved import Solved
from . import profiles
from .covariance import spread_of, standard_errors
from .functions import Functions
from .gains import Gains
from .linearised import Linearised
from .ties import from_beside, parting_step


class Derivatives(Functions):
    """Where a derivative does not exist, as at a switch, it is NaN, and a warning says why."""

    def sensitivity(self, expression: Any, parameter: Any, times: Any = None, *, side: str = "right") -> float | Array:
        """The optimum's derivative by a parameter: of the "cost", or of any expression.

        One that varies is taken at fixed `times`, though the switches and the phases move. The result is shaped as
        by `value` or `sample`, with one more axis if the parameter is a vector.
        """
        solved = self._solved("sensitivity")
        symbols, sources = solved.discretisation.statement.symbols, solved.discretisation.collocation.sources
        quantity, entries = symbols.quantity(parameter, ("parameter",), "The second argument of sensitivity")
        if quantity.name not in sources.in_p:
            raise ValueError(f"{quantity.name} was added after the solve.")
        columns = [sources.in_p[quantity.name].start + entry for entry in entries]
        if isinstance(expression, str) and expression == "cost" and expression not in symbols.quantities:
            sense = solved.discretisation.statement.sense
            slopes = [self._by(column, lambda own, k: -sense * own.result.lam_p[[k]])[0] for column in columns]
            return np.array(slopes) if len(columns) > 1 else float(slopes[0])
        expression, side = symbols.adopt(expression, "The expression"), choice(side, ("left", "right"), "side")
        given = (self.t if symbols.varying(expression) else None) if times is None else self._times(times)
        flat, shape = (None, ()) if given is None else (given.ravel(), given.shape)
        shaped = [
            self._shaped(self._by(column, lambda own, k: own.sensitivity(expression, k, flat, side)), shape, expression)
            for column in columns
        ]
        return np.stack(shaped, axis=-1) if len(columns) > 1 else shaped[0]

    def _by(self, parameter: int, read: Callable[[Linearised, int], Array]) -> Array:
        """A derivative by this entry of p."""
        solved = self._solved("sensitivity")
        if not (step := parting_step(solved, parameter)):
            return read(self._linearised, parameter)
        return from_beside(solved, parameter, step, lambda own: read(own, parameter))

    def gain(self, times: Any = None, *, side: str = "right") -> Array:
        """K in δu = K δx, which keeps a disturbed plant optimal to first order, by time, control and state.

        The entries are in the order of declaration. It is 0 for a control on a bound. The variables stay as they
        are, but for the times ahead, and an integral constraint keeps what the plan has left of it.
        """
        self._solved("gain")
        trajectory, given = self._linearised.trajectory, self.t if times is None else self._times(times)
        assert self._arcs
        gains = Gains(self._linearised, self._arcs).at(
            trajectory.locate(given.ravel(), choice(side, ("left", "right"), "side"))
        )
        return gains.reshape(*given.shape, *gains.shape[1:])

    def covariance(self, *constants: Any) -> Array:
        """The matrix for these variables, or expressions of them and of values at instants. By default all variables.

        It is (JᵀJ)⁻¹ of the fits' weighted residuals. Without sigma, it is scaled by their sum of squares over the
        degrees of freedom. If the data cannot identify one of them, a ValueError names it.
        """
        solved = self._solved("covariance")
        symbols = solved.discretisation.statement.symbols
        chosen = constants or [
            own.name for own in symbols.of_kind("variable") if self._has(own.name) and not own.hidden
        ]
        if (expression := symbols.adopt(list(chosen), "The argument of covariance")).is_empty():
            raise ValueError("The model has no variables: pass what was fitted, such as model.at_t0(x).")
        if symbols.varying(expression):
            raise ValueError(f"{brief(expression)} varies in time: use standard_error(), or model.at().")
        spread = spread_of(Linearised(solved), expression)
        return spread @ spread.T

    def standard_error(self, expression: Any, times: Any = None, *, side: str = "right") -> float | Array:
        """That of a fitted curve at these times, or of an expression that does not vary. See `covariance`."""
        linearised = Linearised(solved := self._solved("standard_error"))
        symbols = solved.discretisation.statement.symbols
        expression = symbols.adopt(expression, "The expression")
        if times is None and not symbols.varying(expression):
            return self._shaped(np.linalg.norm(spread_of(linearised, expression), axis=1)[None], (), expression)
        places, shape = self._places(times, side)
        places = places if times is None else linearised.trajectory.existing(expression, places)
        return self._shaped(standard_errors(linearised, expression, places), shape, expression)

    def interval(self, constant: Any, level: float = 0.95) -> tuple[float, float]:
        """The confidence interval of a variable or of an expression of such, from the profile likelihood.

        Where the data set no limit, an end is infinite or a bound, with a warning.
        """
        solved = self._solved("interval")
        expression = solved.discretisation.statement.symbols.adopt(constant, "The argument of interval")
        if not 0 < (level := number(level, "level")) < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does, but it is {level:g}.")
        if expression.numel() != 1:
            raise ValueError(f"interval takes one number, but {brief(expression)} has {expression.numel()} entries.")
        return profiles.interval(solved, expression, level)

    def _solved(self, what: str) -> Solved:
        """Raises a ValueError unless it is a success, and has its model."""
        raise NotImplementedError

    @cached_property
    def _linearised(self) -> Linearised:
        return Linearised.regular(self._solved("sensitivity"))
