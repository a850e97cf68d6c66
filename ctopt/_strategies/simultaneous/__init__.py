"""The default method: one curve drives the multipliers, the residuals and the barrier parameter together."""

from .method import solve_simultaneously

__all__ = ["solve_simultaneously"]
