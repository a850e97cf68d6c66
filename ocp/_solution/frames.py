"""A trajectory as a pandas table. pandas is imported on the first call, and is not a dependency."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Array
from .._model.symbols import Quantity
from .._transcription.mesh import Places
from .._transcription.trajectory import Trajectory


def shown(trajectory: Trajectory) -> Iterator[Quantity]:
    """What the user declared that varies in time."""
    for quantity in trajectory.symbols.of_kind("state", "control", "algebraic", "data"):
        if not quantity.hidden and (quantity.name in trajectory.layout.blocks or quantity.name in trajectory.series):
            yield quantity


def frame(trajectory: Trajectory, places: Places, times: Array | None) -> Any:
    """With NaN where a quantity does not exist. A model with phases has their names in a first column."""
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_frame needs pandas, which is not installed. sample() gives the same as arrays.") from None
    names = trajectory.mesh.timeline.phases
    columns: dict[str, Array] = {}
    for quantity in shown(trajectory):
        values = trajectory.values(quantity.name, places)
        for entry in range(quantity.size):
            columns[_unused(quantity.entry_name(entry), columns)] = values[:, entry]
    table = pd.DataFrame(columns, index=pd.Index(places.among(trajectory.edges) if times is None else times, name="t"))
    if names[0]:
        table.insert(0, _unused("phase", columns), np.array(names, object)[trajectory.mesh.phase[places.interval]])
    return table


def _unused(heading: str, columns: dict[str, Array]) -> str:
    """With underscores added, if a column has this heading already."""
    while heading in columns:
        heading += "_"
    return heading
