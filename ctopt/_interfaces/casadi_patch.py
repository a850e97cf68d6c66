"""ctopt in the place of "ipopt" in CasADi."""

import gc
from collections.abc import Mapping
from typing import Any

import casadi as ca

from .nlpsol import in_place_of_ipopt, solver_within
from .opti_solver import OptiSolver, show_infeasibilities
from .replacements import Replacements, warn_of_ipopt

# `casadi.nlpsol` and its like look their work up here at each call, so earlier imports of them are covered too.
NATIVE = ca.casadi._casadi
CHOICE, CALLBACK = "_ctopt_solver", "_ctopt_callback"
OTHER = "another solver"


def replace_ipopt(replacements: Replacements) -> None:
    @replacements.wrap(NATIVE, "nlpsol")
    def _(original: Any, *arguments: Any) -> Any:
        if len(arguments) > 2 and arguments[1] == "ipopt":
            return in_place_of_ipopt(*arguments)
        _warn_if_inside(arguments)
        return original(*arguments)

    @replacements.wrap(ca.Function, "stats")
    def _(original: Any, function: ca.Function, *memory: int) -> Any:
        """Those of a graph that calls one solver are the solver's."""
        return solver.stats() if (solver := solver_within(function)) else original(function, *memory)

    def checked(original: Any, *arguments: Any) -> Any:
        _warn_if_inside(arguments)
        return original(*arguments)

    for name in "rootfinder", "qpsol", "conic":
        replacements.wrap(NATIVE, name)(checked)
    if any(
        type(own) is ca.Function and not own.is_null() and own.class_name() == "IpoptInterface"
        for own in gc.get_objects()
    ):
        warn_of_ipopt("in a solver that was made before the patch")
    note_choices(replacements)
    _replace_in_opti(replacements)


def note_choices(replacements: Replacements) -> None:
    """An Opti does not tell its solver and callback, so they are kept beside it, and go along to its copies."""

    @replacements.wrap(ca.Opti, "solver")
    def _(original: Any, opti: ca.Opti, name: str, own: Any = None, inner: Any = None) -> None:
        original(opti, name, own or {}, inner or {})
        options = dict(own or {}) | {f"ipopt.{key}": value for key, value in (inner or {}).items()}
        former = choice_of(opti)
        is_same = former is not None and repr(former.options) == repr(options) and _is_plain(options)
        vars(opti)[CHOICE] = OTHER if name != "ipopt" else former if is_same else OptiSolver(options)
        _warn_if_inside(() if name == "ipopt" else ("solver", name, own, inner))

    @replacements.wrap(ca.Opti, "callback_class")
    def _(original: Any, opti: ca.Opti, *callback: Any) -> None:
        original(opti, *callback)
        vars(opti)[CALLBACK] = callback[0] if callback else None

    def passed_on(original: Any, opti: ca.Opti) -> Any:
        vars(other := original(opti)).update({key: own for key, own in vars(opti).items() if key in (CHOICE, CALLBACK)})
        return other

    for name in "_debug", "_advanced":
        replacements.wrap(ca.Opti, name)(passed_on)

    @replacements.wrap(ca.Opti, "copy")
    def _(original: Any, opti: ca.Opti) -> ca.Opti:
        if choice := choice_of(other := passed_on(original, opti)):
            vars(other)[CHOICE] = choice.for_copy()
        return other


def _is_plain(value: Any) -> bool:
    """Whether its text says all about it."""
    return all(map(_is_plain, value.values())) if isinstance(value, Mapping) else isinstance(value, str | int | float)


def choice_of(opti: ca.Opti) -> OptiSolver | None:
    return choice if isinstance(choice := vars(opti).get(CHOICE), OptiSolver) else None


def _replace_in_opti(replacements: Replacements) -> None:
    def solving(accepts_limit: bool) -> Any:
        def solve(original: Any, opti: ca.Opti) -> Any:
            if choice := choice_of(opti):
                return choice.solve(opti, vars(opti).get(CALLBACK), accepts_limit)
            return _unknown(original, opti)

        return solve

    replacements.wrap(ca.Opti, "solve")(solving(False))
    replacements.wrap(ca.Opti, "solve_limited")(solving(True))

    @replacements.wrap(ca.Opti, "to_function")
    def _(original: Any, opti: ca.Opti, name: str, *rest: Any) -> Any:
        if not (choice := choice_of(opti)):
            return _unknown(original, opti, name, *rest)
        if isinstance(rest[0], Mapping):
            rest = (*([rest[0][key] for key in names] for names in rest[1:3]), *rest[1:])
        return choice.to_function(opti, name, *rest)

    def reading(read: Any) -> Any:
        return lambda original, opti: read(own) if (own := choice_of(opti)) and own.solver else original(opti)

    replacements.wrap(ca.Opti, "stats")(reading(OptiSolver.stats))
    replacements.wrap(ca.Opti, "return_status")(reading(lambda choice: choice.stats()["return_status"]))
    replacements.wrap(ca.OptiAdvanced, "_casadi_solver")(reading(lambda choice: choice.solver))
    replacements.wrap(ca.OptiAdvanced, "show_infeasibilities")(
        lambda original, opti, *rest: (show_infeasibilities if choice_of(opti) else original)(opti, *rest)
    )


def _unknown(original: Any, opti: ca.Opti, *arguments: Any) -> Any:
    result = original(opti, *arguments)
    if CHOICE not in vars(opti):
        warn_of_ipopt("in an Opti that chose it before the patch. Call opti.solver again")
    return result


def _warn_if_inside(arguments: tuple[Any, ...]) -> None:
    def names_it(value: Any) -> bool:
        if isinstance(value, Mapping):
            return any(map(names_it, value.values()))
        return isinstance(value, str) and value in ("ipopt", "bonmin")

    if any(map(names_it, arguments[1:])):
        warn_of_ipopt(f"inside {arguments[1]!r}")
