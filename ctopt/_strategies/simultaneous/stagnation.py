"""How the error fares once it is about as small as the tolerance, or the steps move nothing, without a certificate."""

from math import inf
from typing import NamedTuple

from ..._arrays import ROUNDING
from .settings import SETTINGS

NOISE = ROUNDING**1.2  # a fall of a smaller error means nothing


class Stagnation(NamedTuple):
    least: float = inf
    last: float = inf
    idle: int = 0
    """The steps that have not halved the error, since one reached half of the least."""
    gap: float = 0.0
    """The mean of slack × multiplier before those."""
    mark: float = inf
    stale: int = 0
    """The steps since the error last fell clearly below the `mark`."""

    def after(self, level: float, gap: float) -> "Stagnation":
        contracts = NOISE < level < self.last / 2
        idle = 0 if contracts and level < self.least / 2 else self.idle + (not contracts)
        mark, stale = (level, 0) if NOISE < level < SETTINGS.progress * self.mark else (self.mark, self.stale + 1)
        return Stagnation(min(level, self.least), level, idle, gap if idle <= 1 else self.gap, mark, stale)

    @property
    def needs_exact_factors(self) -> bool:
        """The regularisation of the quick ones hides the flattest directions."""
        return 2 * self.stale > SETTINGS.patience

    @property
    def is_over(self) -> bool:
        return self.idle > SETTINGS.patience and self.stale > SETTINGS.free_steps
