"""How much of the cost the states and the limits decide, by their multipliers."""

import numpy as np

import ctopt

from .._arrays import last_remembered
from .._transcription.collocation import Collocation
from .sizes import ROUNDING


@last_remembered
def cost_scale(collocation: Collocation, result: ctopt.Result) -> float:
    """What changes of the cost are relative to: its size, unless that is mostly an offset or happens to be 0."""
    size, effect = abs(result.f), 0.0
    for block in collocation.layout.blocks.values():
        if block.form in ("piecewise", "state"):
            # A control that rests on a bound but for a brief burst decides little, however firmly it is held.
            values, weights = block.unknowns(result.x), block.own_weights(collocation.mesh.positions())
            effect += 2 * np.abs(block.unknowns(result.lam_x) * (values - weights @ values / weights.sum())).sum()
    for run in collocation.rows.path:
        effect += np.abs(result.lam_g[run.at_nodes]).sum() * np.ptp(result.g[run.at_nodes])
    effect = max(effect, effect_of_states(collocation, result))
    return float(np.clip(size, effect / 100, effect)) if effect > ROUNDING * size else size


def effect_of_states(collocation: Collocation, result: ctopt.Result) -> float:
    """Σ largest costate × variation."""
    effect = 0.0
    for leaf, run in collocation.rows.defects.items():
        costates = result.lam_g[run.at_nodes].reshape(-1, run.degree).sum(axis=1)
        effect += np.abs(costates).max() * np.ptp(
            collocation.layout.blocks[leaf.name].unknowns(result.x)[:, leaf.entry]
        )
    return float(effect)
