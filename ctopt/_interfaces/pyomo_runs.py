"""One solve of a Pyomo model, with a conversion that is kept for the next, and the way back into the model."""

import time
import weakref
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from threading import Lock
from typing import Any, NamedTuple

from .._problem.pyomo_model import PyomoModel  # first, as it says what to install if Pyomo is missing

# isort: split
import casadi as ca
import numpy as np
from pyomo.core.staleflag import StaleFlagManager

from .._problem.canonical import Canonical
from .._problem.derivatives import QUASI_NEWTON
from .._results.result import Result
from .options import Settings

KEPT = 8  # conversions, those last used
SUFFIXES = "dual", "rc", "ipopt_zL_out", "ipopt_zU_out"


@dataclass
class _Conversion:
    model: weakref.ref[Any]
    converted: PyomoModel
    problem: Canonical
    last: Result | None = None
    """The last solution. A solve that starts from its values takes its multipliers too."""


_conversions: OrderedDict[tuple[int, bool], _Conversion] = OrderedDict()
_lock = Lock()


class Posed(NamedTuple):
    model: Any
    converted: PyomoModel
    problem: Canonical
    warm_start: Any
    began: float
    conversion: _Conversion

    def solve(self, settings: Settings) -> Result:
        result = settings.solve(self.problem, self.warm_start, began=self.began)
        self.conversion.last = result if result.success else None
        return result


def posed(model: Any, settings: Settings) -> Posed:
    began, key = time.perf_counter(), (id(model), settings.quasi_newton)
    with _lock:
        known = _conversions.pop(key, None)
    if known and known.model() is model and known.converted.is_current(model):
        numbers = (converted := known.converted).numbers()
        problem = known.problem.replace(**(numbers if converted.variables else {"p": numbers["p"]}))
    else:
        problem = _problem(converted := PyomoModel(model, has_moving_bounds=False), settings)
        known = _Conversion(weakref.ref(model), converted, problem)
    with _lock:
        _conversions[key] = known
        for stale in [
            own for k, own in enumerate(reversed(_conversions)) if k >= KEPT or not _conversions[own].model()
        ]:
            del _conversions[stale]
    warm: Any = known.last if known.last and np.array_equal(known.last.x, problem.x0) else None
    if settings.warm and converted.variables:
        warm = _warm_start(model, converted, problem)
    return Posed(model, converted, problem, warm, began, known)


def _problem(converted: PyomoModel, settings: Settings) -> Canonical:
    arguments = converted.arguments
    if not converted.variables:  # the solve then only checks the constraints
        arguments = arguments | {"nlp": arguments["nlp"] | {"x": ca.SX.sym("none")}, "x0": 0, "lbx": 0, "ubx": 0}
        arguments |= {"x_scale": None, "names": arguments["names"] | {"x": ["none"]}}
    derivatives = {"hess_lag": QUASI_NEWTON} if settings.quasi_newton else None
    return Canonical(**arguments, derivatives=derivatives).speaking(converted)


def suffix_values(converted: PyomoModel, result: Result, name: str) -> Iterator[tuple[Any, float]]:
    """For one of the `SUFFIXES`, in Pyomo's signs: each value is the objective's rate of change with its bound."""
    multipliers = {
        "dual": result.lam_g,
        "rc": result.lam_x,
        "ipopt_zL_out": np.minimum(result.lam_x, 0.0),
        "ipopt_zU_out": np.maximum(result.lam_x, 0.0),
    }[name]
    components = converted.constraints if name == "dual" else converted.variables
    return zip(components, (0.0 - converted.sense * multipliers).tolist())


def load_values(converted: PyomoModel, result: Result) -> None:
    StaleFlagManager.mark_all_as_stale()
    for variable, value in zip(converted.variables, result.x.tolist()):
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)


def load_suffixes(model: Any, converted: PyomoModel, result: Result) -> None:
    for name in SUFFIXES:
        if (suffix := _suffix(model, name)) is not None and _imports(suffix):
            suffix.clear()
            suffix.update(suffix_values(converted, result, name))


def _suffix(model: Any, name: str) -> Any:
    found = getattr(model, name, None)
    return found if hasattr(found, "import_enabled") else None


def _imports(suffix: Any) -> bool:
    """The kernel's suffixes have a property where the others have a method."""
    enabled = suffix.import_enabled
    return bool(suffix.active and (enabled() if callable(enabled) else enabled))


def _warm_start(model: Any, converted: PyomoModel, problem: Canonical) -> dict[str, Any]:
    """From the suffixes that IPOPT reads with warm_start_init_point."""

    def read(name: str, components: list[Any]) -> Any:
        suffix = _suffix(model, name)
        values = [0.0 if suffix is None else suffix.get(item, 0.0) for item in components]
        return -converted.sense * np.array(values, dtype=float)

    lam_x = read("ipopt_zL_in", converted.variables) + read("ipopt_zU_in", converted.variables)
    return {"x": problem.x0, "lam_x": lam_x, "lam_g": read("dual", converted.constraints)}
