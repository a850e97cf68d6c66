"""Nonlinear programming by continuation on the KKT conditions.

State a `Problem`, then `solve` it, `sweep` a parameter, `explore` for other optima, find their `envelope`, or
`compare` with IPOPT.
"""

from ._certificate.curvature import Kind
from ._interfaces.compare import compare
from ._interfaces.loading import load
from ._interfaces.nlpsol import nlpsol
from ._interfaces.patch import patch_ipopt
from ._problem.assembly import Assembly
from ._problem.elements import Element
from ._problem.problem import Problem
from ._results.path import Path
from ._results.records import Event, Progress, Stage, Status
from ._results.result import Result
from ._strategies.envelope.search import envelope
from ._strategies.explore.search import explore
from ._strategies.solve import solve
from ._strategies.successive.by_hand import Continuation
from ._strategies.successive.method import Successive
from ._strategies.sweep.walk import sweep

__version__ = "0.2.0"

__all__ = [
    "Assembly",
    "Continuation",
    "Element",
    "Event",
    "Kind",
    "Path",
    "Problem",
    "Progress",
    "Result",
    "Stage",
    "Status",
    "Successive",
    "compare",
    "envelope",
    "explore",
    "load",
    "nlpsol",
    "patch_ipopt",
    "solve",
    "sweep",
]
