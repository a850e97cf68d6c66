"""The work that this thread has done so far. A run reports the part of it that was its own."""

import threading


class _Tally(threading.local):
    def __init__(self) -> None:
        self.factorisations = self.solves = self.evaluations = 0


tally = _Tally()
