"""The constants of the default method, each with its reason or its source.

All are in scaled terms: a variable counts in its unit, and a row or the cost in its slope over those units.
WB is Wächter and Biegler, Mathematical Programming 106 (2006). KLV is Kiessling, Leyffer and Vanaret, arXiv 2409.09208.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # The first anchor.
    clearance: float = 0.1
    """From the limits, for a cold start. Nearer, the curve has sharp turns."""
    barrier: float = 0.1
    """The first μ for multipliers of size 1, as in WB."""
    largest_multiplier: float = 3e3
    """The first estimate of their size is not believed beyond this."""
    warm_barrier: float = 1e-3
    """μ for a warm start whose residual has size 1. It is less in proportion."""
    gentleness: float = 0.1
    """The factor on the clearance where the start is to be kept. μ gets its square."""

    # The regularisations.
    proximal: float = 1e-2
    """ρ at s = 1. A slope of 1 without curvature then moves a variable by a hundred times its size."""
    dual: float = 1e-5
    """δ at s = 1, for multipliers of size 1. It bounds their step where rows are dependent."""
    proximal_growth: float = 8.0
    """The factor on ρ until the anchor is a minimum, as in WB."""
    proximal_decay: float = 0.25
    """The factor on such a ρ, and on a secant, in the next step. WB have 1/3, and do not compound it."""
    asymmetry: float = 3e-3
    """How far such a proximal term is centred off the anchor, so that no symmetry keeps the curve on a ridge."""

    # The step.
    margin: float = 0.01
    """The share of its value that a slack keeps, at least, until the end is near. It is 1 − τ in WB."""
    least_cut: float = 0.5
    """μ aims at no more than this share of the mean slack × multiplier, unless the point is far from stationary."""
    deepest_cut: float = 1e-4
    """And at no less than this share."""
    outlook: float = 4.0
    """The steps ahead gain so many times what the next one promises. A μ below that would jam them against limits."""
    progress: float = 0.9
    """An error or a violation has fallen if it is below this share of what it was."""
    free_steps: int = 10
    """After so many steps without that, μ is held, or a curve within the tolerance is given up."""
    solved_level: float = 10.0
    """It is held until the error is within this multiple of it, as in WB. A step may raise it by this factor."""
    largest_discount: float = 100.0
    """That error counts relative to the multipliers only up to this size of theirs, like s_max in WB. Where the limits
    leave no interior, they grow without end for as long as μ is held."""
    longest_step: float = 3.0
    """As the root mean square of the relative changes. A step then cannot outgrow the scaling by much."""
    trusted_bend: float = 0.05
    """A second-order term below this share of the first shows that Newton's method contracts."""
    useful_bend: float = 0.7
    """Up to this share, the second-order term improves the step."""
    corrections: int = 3
    """The most iterations that bring a point back onto its constraints."""
    backtracking: float = 0.4
    """The share of a refused step that is tried next."""
    short_step: float = 0.3
    """After less than this share of a step, the sides' multipliers go on alone. If no bound is to blame, ρ grows
    and secants are taken."""
    surprise: float = 10.0
    """A slope gets a secant if it changes this much more than its row of the Hessian could account for."""
    shortest_step: float = 1e-6
    """Below this share there is no step."""
    accuracy: float = 1e-2
    """The share of the residual that a linear solve may leave, as in an inexact Newton method."""

    # The funnel, after KLV.
    funnel_width: float = 100.0
    """For each row, at first."""
    funnel_margin: float = 0.999
    """Their β: a step that does not lower the cost must end below this share of the width."""
    straying: float = 10.0
    """A whole step may not multiply the violation by more,"""
    harmless: float = 0.1
    """unless each row stays within this."""
    armijo: float = 1e-4
    """The share of the promised fall of the barrier function that a step must deliver."""
    feasible: float = 1e-9
    """A smaller violation of each row may be rounding error, so reducing it is no gain."""
    divergence: float = 1e4
    """Multipliers that grow by this factor while the violation does not halve belong to rows that cannot be met."""
    restored: float = 0.1
    """The share of the violation at which the first restoration ends. Each later one squares it."""

    # The end.
    landing_level: float = 1e-3
    """Newton's method on the exact conditions is tried once s is below this,"""
    landing_distance: float = 0.1
    """and the way to the end is shorter than this."""
    caution: float = 30.0
    """Each failure makes the next try wait for a way that is this much shorter again."""
    patience: int = 5
    """The steps without contraction after which Newton's method is given up."""
    interior_level: float = 1e-3
    """The curve's own point is tried once μ is below this share of the tolerance, or suits the certificate."""
    sharpness: float = 1e-2
    """While the steps converge, the barrier may cost only this share of the tolerance, so that arcs can be read."""
    settling: float = 100.0
    """Its error may then be this multiple of the tolerance, as the constraints are met again before it is judged.
    Each of the steps that meet them raises ρ by this factor."""
    outgrown: float = 30.0
    """A variable that has grown by this factor calls for a new scaling."""

    # The limits.
    steps: int = 2000
    fallback_steps: int = 300
    simulation_steps: int = 50
    """After so many, a simulation with a few variables set free goes on with its equalities met at every step."""
    newton_patience: int = 8
    """For Newton's method from the start itself, where the active set may have to change a few times."""
    second_radii: tuple[float, ...] = 0.3, 1.0, 3.0, 3.0
    """How far the further starts are scattered."""
    restarts: int = 8
    """From a lower point, or in new units, after a curve that has ended."""


SETTINGS = Settings()
