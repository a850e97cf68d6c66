"""Delayed expressions. Each value in one becomes a symbol of its own, which the transcription reads from the past."""

from typing import Any

import casadi as ca

from .expressions import brief
from .schedule import Schedule
from .symbols import CONSTANT_KINDS, TIME, Leaf


def delayed(schedule: Schedule, expression: ca.SX, lag: Any, history: Any) -> ca.SX:
    """The expression at t − lag. While that is before t0 it is the history, whose end is thus a knot."""
    symbols, what = schedule.symbols, brief(expression)
    lag = schedule.in_constants(schedule.read_time(lag, f"The lag of {what}"))
    if (guessed := float(ca.evalf(schedule.at_guesses(lag)))) < 0:
        raise ValueError(f"The lag of {what} must not be negative, but it is {guessed:g}. The future cannot be read.")
    if lag.is_zero():
        return expression
    if history is None:
        raise ValueError(
            f"The delay of {what} needs history=, its values before t0: a number, or a function of model.t."
        )
    history = symbols.adopt(history, role := f"The history of {what}")
    if history.numel() not in (1, expression.numel()):
        raise ValueError(f"{role} has {history.numel()} entries, not {expression.numel()}.")
    if others := [
        leaf for leaf in symbols.leaves(history) if leaf != TIME and symbols.kind(leaf) not in CONSTANT_KINDS
    ]:
        raise ValueError(f"{role} may hold time, parameters and variables, but it uses {symbols.label(others[0])}.")
    past = {TIME: symbols.t - lag}
    for leaf in (leaf for leaf in symbols.varying(expression) if leaf != TIME):
        if leaf.role == "delayed":
            own = symbols.lag(symbols.lags[leaf.lag] + lag)
        elif symbols.kind(leaf) == "data" or leaf.order:
            advice = "Write out a rate, or declare the data again with later times."
            raise ValueError(
                f"delay takes states, controls and algebraic variables, not {symbols.label(leaf)}. {advice}"
            )
        else:
            own = symbols.lag(lag)
        past[leaf] = symbols.symbol(Leaf("delayed", leaf.name, leaf.entry, lag=own))
    before = ca.repmat(history, expression.shape) if history.is_scalar() else ca.reshape(history, expression.shape)
    return ca.if_else(symbols.t < schedule.t0 + lag, *(symbols.replaced(own, past) for own in (before, expression)))
