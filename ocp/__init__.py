"""Optimal-control modelling with CasADi expressions, transcribed by collocation and solved by ctopt."""

from ._api import Model
from ._loading import load
from ._model.options import Chebyshev, Free, Line, Table
from ._model.tables import table
from ._solution.path import Path
from ._solution.solution import Solution

__all__ = ["Chebyshev", "Free", "Line", "Model", "Path", "Solution", "Table", "load", "table"]
