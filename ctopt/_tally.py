"""The work that this thread has done so far. A run reports the part of it that was its own."""

import threading

import numpy as np

NAMES = "factorisations", "solves", "evaluations"
FACTORISATIONS, SOLVES, EVALUATIONS = range(3)


class _Tally(threading.local):
    def __init__(self) -> None:
        self.counts = np.zeros(3)
        """An array, so that the kernels can add to it."""


tally = _Tally()
