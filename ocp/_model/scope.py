"""The vocabulary that a model and a phase share. On the model, each call speaks of all phases."""

from typing import Any

import casadi as ca
import numpy as np

from .choices import Choices
from .draft import Draft
from .expressions import HoldsSymbols, Symbol, brief, column, entries
from .floats import floats
from .guesses import read_guess
from .limits import read_coefficients
from .losses import LOSSES
from .numbers import choice, positive, read_shape, warn
from .options import Chebyshev
from .relations import Constraint, read_relation, within
from .series import read_measurements
from .symbols import CONSTANT_KINDS, Instant, Leaf, Quantity


def handed_out(quantity: Quantity) -> ca.SX:
    return Symbol(ca.reshape(quantity.symbol, quantity.shape))


class Scope(HoldsSymbols):
    """Symbols are CasADi SX: scalars, vectors of `size`, or matrices of `shape`. A number serves as an expression."""

    def __init__(self, draft: Draft, phase: str | None) -> None:
        self._draft, self._symbols, self._phase = draft, draft.symbols, phase

    @property
    def t(self) -> ca.SX:
        """Time. It runs on from one phase to the next."""
        return Symbol(self._symbols.t)

    @property
    def t0(self) -> ca.SX:
        return Symbol(self._symbols.time_at(Instant("start", self._phase)))

    @property
    def tf(self) -> ca.SX:
        return Symbol(self._symbols.time_at(Instant("end", self._phase)))

    def __getitem__(self, name: str) -> ca.SX:
        """The symbol with this name."""
        return Symbol(self._symbols.adopt(str(name), "The name"))

    def state(
        self,
        name: str,
        *,
        size: int | None = None,
        shape: tuple[int, int] | None = None,
        initial: Any = None,
        final: Any = None,
        bounds: Any = None,
        guess: Any = None,
        scale: Any = None,
    ) -> ca.SX:
        """A quantity with a differential equation. `initial`, `final` and `bounds` may hold parameters.

        A guess is a constant, a `Line`, a `Table`, a function or expression of time, or an earlier solution.
        """
        return self._declare(name, "state", size, shape, (bounds, initial, final), guess, scale, form="state")

    def control(
        self,
        name: str,
        *,
        size: int | None = None,
        shape: tuple[int, int] | None = None,
        basis: Chebyshev | None = None,
        coefficients: Any = None,
        hold: float | None = None,
        continuous: bool = False,
        values: Any = None,
        switches: int | None = None,
        dwell: float | None = None,
        bounds: Any = None,
        guess: Any = None,
        scale: Any = None,
    ) -> ca.SX:
        """A free function of time, which by default may jump.

        It may instead be `continuous`, or constant over each period of `hold`, or a series in a `basis`, whose
        first `coefficients` may be given. Or it takes only the given `values`, with at most so many `switches`, and
        with no stretch shorter than `dwell`.
        """
        if values is not None:
            if basis is not None or hold is not None or continuous or bounds is not None or coefficients is not None:
                raise ValueError(f"The control {name} has values, so it takes no bounds, basis, hold or continuous.")
            table = floats(values, f"The values of {name}")
            shape = read_shape(name, table.shape[1] if table.ndim == 2 and size is shape is None else size, shape)
            choices = Choices.read(name, shape[0] * shape[1], table, switches, dwell)
            return handed_out(self._draft.declare_choices(choices, shape, self._phase, guess, scale))
        if switches is not None or dwell is not None:
            raise ValueError(f"The switches and the dwell of {name} need its values.")
        if not isinstance(basis, Chebyshev | None):
            raise TypeError(f"The basis of {name} must be ocp.Chebyshev(terms) or None, not {basis!r}.")
        if (basis is not None) + (hold is not None) + bool(continuous) > 1:
            raise ValueError(f"The control {name} may have only one of basis, hold and continuous.")
        if coefficients is not None and (basis is None or guess is not None):
            raise ValueError(f"The coefficients of {name} need a basis, and take the place of a guess.")
        form: dict[str, Any] = {"form": "state" if continuous else "piecewise"}
        if hold is not None:
            form = {"form": "held", "hold": positive(hold, f"The hold of {name}")}
        if basis is not None:
            form = {"form": "chebyshev", "terms": basis.terms}
            if coefficients is not None:
                rows, columns = read_shape(name, size, shape)
                form["coefficients"] = read_coefficients(name, rows * columns, basis.terms, coefficients)
        return self._declare(name, "control", size, shape, (bounds,), guess, scale, **form)

    def algebraic(
        self,
        name: str,
        *,
        size: int | None = None,
        shape: tuple[int, int] | None = None,
        bounds: Any = None,
        guess: Any = None,
        scale: Any = None,
    ) -> ca.SX:
        """A quantity that equations in `subject_to` define: directly, or through the states that it drives."""
        return self._declare(name, "algebraic", size, shape, (bounds,), guess, scale, form="piecewise")

    def set_der(self, state: Any, rate: Any) -> None:
        """The time derivative of a state, or of some of its entries. A phase's own prevails over the model's."""
        quantity, leaves = self._own(state, ("state",), "The first argument of set_der")
        rates = self._for_each(state, rate, f"The derivative of {quantity.name}")
        self._draft.rates |= {(leaf, self._phase): entry for leaf, entry in zip(leaves, rates)}
        self._draft.revision += 1

    def set_guess(self, symbol: Any, guess: Any) -> None:
        """Replace the guess of a quantity. A phase's own prevails over the model's."""
        quantity, leaves = self._own(symbol, ("state", "control", "algebraic", "variable"), "What is guessed")
        if len(leaves) != quantity.size or guess is None:
            raise ValueError(f"set_guess needs a guess for the whole of {quantity.name}.")
        phase = None if quantity.kind == "variable" else self._phase
        self._draft.set_guess(
            quantity, phase, read_guess(self._draft.schedule, phase, quantity.name, quantity.shape, guess)
        )

    def integral(self, integrand: Any) -> ca.SX:
        integrand = self._symbols.adopt(integrand, "The integrand")
        totals = column(self._symbols.total(entry, self._phase) for entry in entries(integrand))
        return Symbol(ca.reshape(totals, integrand.shape))

    def fit(
        self,
        expression: Any,
        times: Any,
        measured: Any,
        sigma: Any = None,
        *,
        side: str | None = None,
        loss: str = "linear",
    ) -> ca.SX:
        """Σ ((expression − measured) / sigma)², where `measured` has a row for each of `times`, and NaN is a gap.

        `sigma` is one number, one for each entry of the expression, or one for each time or measurement. It may be
        an expression of variables, which adds 2 Σ log sigma. The `loss` "soft_l1" or "cauchy" takes the place of
        each square, so that outliers count less. A sample on a jump belongs to its "left" or "right" `side`. By
        default it is the right one, with a warning. In a phase's own fit, those on its ends belong to it.
        """
        expression = self._symbols.adopt(expression, "What is fitted")
        times = self._draft.read_times(times, "The times of the fit")
        side = side if side is None else choice(side, ("left", "right"), "side")
        noise = self._noise(sigma, expression.numel(), loss := choice(loss, tuple(LOSSES), "loss"))
        measurements = read_measurements(times, measured, sigma if noise is None else 1.0, expression.shape, side)
        for time in measurements.times[[0, -1]]:
            self._refuse_outside(ca.SX(time), "of a measurement")
        return Symbol(self._symbols.total(ca.vec(expression), self._phase, measurements, loss, noise))

    def at_t0(self, expression: Any) -> ca.SX:
        return self._at(expression, Instant("start", self._phase))

    def at_tf(self, expression: Any) -> ca.SX:
        return self._at(expression, Instant("end", self._phase))

    def subject_to(
        self, constraint: Any, *, bounds: Any = None, name: str | None = None, during: Any = None
    ) -> Constraint:
        """A comparison, or an expression with `bounds`. If it varies in time, it holds at all times.

        Or it holds only `during` a pair of times, which may depend on parameters and variables.
        """
        relation = read_relation(self._symbols, constraint, bounds)
        if during is not None:
            relation = within(relation, self._symbols, *self._window(during))
        taken = [item.name for item in self._draft.relations]
        if name in taken:
            raise ValueError(f"A constraint is named {name!r} already.")
        if name is None:
            name = relation.name if relation.name not in taken else f"{relation.name} #{len(taken) + 1}"
        self._warn_of_instants(relation.rows, f"The constraint {name}")
        self._draft.relations.append(relation._replace(name=str(name), phase=self._phase))
        self._draft.revision += 1
        return Constraint(str(name))

    def _noise(self, sigma: Any, size: int, loss: str) -> ca.SX | None:
        """An entry for each of the fit's, if sigma holds symbols."""
        if not any(
            isinstance(own, ca.SX) and not own.is_constant()
            for own in (sigma if isinstance(sigma, list | tuple) else [sigma])
        ):
            return None
        noise = ca.vec(self._symbols.adopt(sigma, "sigma"))
        kinds = set(map(self._symbols.kind, self._symbols.leaves(noise)))
        if kinds - set(CONSTANT_KINDS) or noise.numel() not in (1, size):
            raise ValueError(
                f"sigma may hold variables and parameters, in one entry or {size}, but it is {brief(noise)}."
            )
        if loss == "cauchy" and "variable" in kinds:
            raise ValueError('With loss="cauchy" the cost falls as sigma goes to 0, so give sigma as a number.')
        if not np.all(ca.evalf(self._draft.schedule.at_guesses(noise)).full() > 0):
            raise ValueError(f"sigma must be positive at the guesses, but {brief(noise)} is not. Give a guess.")
        return ca.repmat(noise, size // noise.numel(), 1)

    def _refuse_outside(self, time: ca.SX, what: str) -> None:
        """As far as the horizon is known yet. The rest is checked when the mesh is made."""
        schedule = self._draft.schedule
        start, end = schedule.t0, schedule.end.upper if schedule.end else np.inf
        if self._phase is not None:
            start, end = (float(own) if own.is_constant() else wide for own, wide in ((self.t0, start), (self.tf, end)))
        slack = 1e-9 * (end - start if end < np.inf else 0.0)
        if time.is_constant() and not start - slack <= float(time) <= end + slack:
            where = "the horizon" if self._phase is None else f"the phase {self._phase},"
            raise ValueError(f"The time {what}, {float(time):.10g}, is outside {where} [{start:g}, {end:g}].")

    def _window(self, during: Any) -> list[ca.SX]:
        schedule = self._draft.schedule
        if not isinstance(during, tuple | list | np.ndarray) or len(during) != 2:
            raise TypeError(f"during must be a pair of times (start, end), not {brief(during)}.")
        start, end = (
            ca.SX(own if time is None else schedule.read_time(time, "A time in during"))
            for time, own in zip(during, (self.t0, self.tf))
        )
        if (end - start).is_constant() and not float(end - start) > 0:
            raise ValueError(f"during must end after it starts, not at {brief(end)}. For one instant, use model.at.")
        return [start, end]

    def _declare(self, name: str, kind: str, size: Any, shape: Any, *details: Any, **form: Any) -> ca.SX:
        return handed_out(self._draft.declare(name, kind, read_shape(name, size, shape), self._phase, *details, **form))

    def _at(self, expression: Any, instant: Instant) -> ca.SX:
        return Symbol(self._symbols.at(self._symbols.adopt(expression, "The expression"), instant))

    def _own(self, symbol: Any, kinds: tuple[str, ...], role: str) -> tuple[Quantity, list[Leaf]]:
        """A quantity that this scope has, and the entries of it that `symbol` is."""
        quantity, places = self._symbols.quantity(symbol, kinds, role)
        phases = self._draft.declarations[quantity.name]
        if self._phase is not None and not {None, self._phase} & set(phases):
            owners = " and ".join(map(str, phases))
            raise ValueError(
                f"The {quantity.kind} {quantity.name} belongs to the phase {owners}, not to {self._phase}."
            )
        return quantity, [Leaf("value", quantity.name, place) for place in places]

    def _for_each(self, symbol: Any, expression: Any, role: str) -> list[ca.SX]:
        """The entries of an expression that goes with those of `symbol`."""
        target, value = self._symbols.adopt(symbol, role), self._symbols.adopt(expression, role)
        if value.is_scalar() and value.is_constant():
            return [value] * target.numel()
        if value.numel() != target.numel():
            raise ValueError(f"{role} has {value.numel()} entries, not {target.numel()}.")
        if value.shape != target.shape and not (value.is_vector() or target.is_vector()):
            raise ValueError(f"{role} has shape {value.shape}, not {target.shape}.")
        return entries(value)

    def _warn_of_instants(self, expression: ca.SX, role: str) -> None:
        for leaf in self._symbols.leaves(expression):
            if leaf.instant and self._symbols.kind(leaf) == "control":
                forms = {declaration.form for declaration in self._draft.declarations[leaf.name].values()}
                if "piecewise" in forms and leaf.name not in self._draft.choices:
                    warn(
                        f"{role} uses {self._symbols.label(leaf)}, but the control {leaf.name} is free to jump, so its "
                        "value at one instant has no effect as the mesh gets finer. Declare it with continuous=True "
                        "and limit its rate, or with hold=."
                    )
                    return
