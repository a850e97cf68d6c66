"""The figure of a trajectory. Matplotlib is imported on the first call."""

from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from .._transcription.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_trajectory(trajectory: Trajectory) -> "Figure":
    """A panel for each state and control. A bound far outside the values does not set the panel's range."""
    import matplotlib.pyplot as plt

    blocks, mesh = (
        [b for b in trajectory.layout.blocks.values() if b.form != "constant"],
        trajectory.layout.mesh,
    )
    columns = min(ceil(len(blocks) / 3), 3) or 1
    rows = ceil(len(blocks) / columns) or 1
    size = 1.5 + 4.2 * columns, 0.6 + 1.9 * rows
    figure, panels = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    fractions = mesh.within(np.linspace(1e-9, 1.0, max(400 // mesh.intervals, 2 * mesh.degree)))
    for axes, block in zip(panels.flat, blocks):
        values = trajectory.values(block.name, fractions)
        colour = None if block.size > 1 else "tab:blue" if block.form == "state" else "tab:orange"
        lines = axes.plot(trajectory.tf * fractions, values, color=colour)
        low, high = axes.get_ylim()
        for bound in np.unique(trajectory.bounds[block.name]):
            if np.isfinite(bound):
                axes.axhline(bound, color="tab:red", linestyle=":", linewidth=1)
                if low - 2 * (high - low) < bound < high + 2 * (high - low):
                    low, high = min(low, bound - 0.05 * (high - low)), max(high, bound + 0.05 * (high - low))
        axes.set_ylim(low, high)
        if 1 < block.size <= 10:
            axes.legend(lines, [f"[{entry}]" for entry in range(block.size)], fontsize="small")
        axes.set_ylabel(block.name, parse_math=False)
        axes.grid(alpha=0.3)
    for axes in panels.flat[max(len(blocks) - columns, 0) :]:
        axes.set_xlabel("t")
    for axes in panels.flat[len(blocks) :]:
        axes.remove()
    return figure
