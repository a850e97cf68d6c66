"""Attributes of other packages that are replaced for a while."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from .._problem.warning import warn

_ABSENT = object()


class Replacements:
    def __init__(self) -> None:
        self._former: list[tuple[Any, str, Any]] = []

    def put(self, owner: Any, name: str, value: Any) -> None:
        self._former.append((owner, name, vars(owner).get(name, _ABSENT)))
        setattr(owner, name, value)

    def wrap(self, owner: Any, name: str) -> Callable[[Callable[..., Any]], None]:
        """A decorator for the function that is called instead. It gets the original as its first argument."""

        def install(function: Callable[..., Any]) -> None:
            original = getattr(owner, name)
            self.put(owner, name, wraps(original)(lambda *given, **named: function(original, *given, **named)))

        return install

    def undo(self) -> None:
        while self._former:
            owner, name, value = self._former.pop()
            if value is _ABSENT:
                delattr(owner, name)
            else:
                setattr(owner, name, value)


def warn_of_ipopt(where: str) -> None:
    warn(f"IPOPT is still in use, as ctopt cannot replace it {where}.", RuntimeWarning)
