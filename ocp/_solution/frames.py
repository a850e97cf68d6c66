"""A trajectory as a pandas table. pandas is imported on the first call, and is not a dependency."""

from collections.abc import Container, Iterator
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
    columns = [
        own
        for quantity in shown(trajectory)
        for own in zip(map(quantity.entry_name, range(quantity.size)), trajectory.values(quantity.name, places).T)
    ]
    found = table(columns, places.among(trajectory.edges) if times is None else times)
    names = trajectory.mesh.timeline.phases
    if names[0]:
        found.insert(0, _unused("phase", found), np.array(names, object)[trajectory.mesh.phase[places.interval]])
    return found


def table(columns: list[tuple[str, Array]], times: Array | None = None) -> Any:
    try:
        import pandas as pd
    except ImportError:
        message = "to_frame needs pandas, which is not installed. sample() and value() give the same as arrays."
        raise ImportError(message) from None
    named: dict[str, Array] = {}
    for heading, values in columns:
        named[_unused(heading, named)] = values
    return pd.DataFrame(named, index=None if times is None else pd.Index(times, name="t"))


def _unused(heading: str, columns: Container[str]) -> str:
    """With underscores added, if a column has this heading already."""
    while heading in columns:
        heading += "_"
    return heading
