"""Importing this module registers `SolverFactory("ctopt")` with Pyomo."""

from ._interfaces import pyomo_solver as _pyomo_solver  # noqa: F401

__all__: list[str] = []
