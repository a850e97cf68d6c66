"""`patch_ipopt`."""

from importlib.util import find_spec
from typing import Any

from . import casadi_patch
from .replacements import Replacements


class Patch:
    """It holds until `undo` is called, or its `with` block ends. Of several, the last to end takes it away."""

    _replacements, _holders = Replacements(), 0

    def __init__(self) -> None:
        if not Patch._holders:
            casadi_patch.replace_ipopt(self._replacements)
            if find_spec("pyomo"):
                from . import pyomo_patch

                pyomo_patch.replace_ipopt(self._replacements)
        self._holds, Patch._holders = True, Patch._holders + 1

    def undo(self) -> None:
        """Solvers that CasADi's nlpsol has returned meanwhile stay ctopt's."""
        self._holds, Patch._holders = False, Patch._holders - self._holds
        if not Patch._holders:
            self._replacements.undo()

    def __enter__(self) -> "Patch":
        return self

    def __exit__(self, *exception: Any) -> None:
        self.undo()


def patch_ipopt() -> Patch:
    """From here on, "ipopt" in CasADi and Pyomo is ctopt, whatever was imported first.

    What it returns has `undo()`, and serves as a `with` block. Where IPOPT stays in use, a warning says so.
    """
    return Patch()
