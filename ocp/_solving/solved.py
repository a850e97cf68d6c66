"""The settings of a verb, and a result together with its mesh."""

import time
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import ctopt

from .._transcription.mesh import Mesh
from .discretisation import Discretisation


@dataclass
class Settings:
    """`mesh_tol` is None on a fixed mesh. `options` are those that all of ctopt's verbs take."""

    mesh_tol: float | None
    max_time: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    began: float = field(default_factory=time.perf_counter)

    def keywords(self) -> dict[str, Any]:
        """For the next call of ctopt, with the time that is left. An invalid limit is left for ctopt to refuse."""
        limit = self.max_time
        if isinstance(limit, int | float) and limit > 0:
            limit = max(limit - (time.perf_counter() - self.began), 0.0)
        return self.options | {"max_time": limit}

    @property
    def is_spent(self) -> bool:
        return bool(self.keywords()["max_time"] == 0)


class Solved(NamedTuple):
    """The status and the message are the result's, unless the mesh or the model has more to say."""

    discretisation: Discretisation
    result: ctopt.Result
    status: ctopt.Status
    message: str
    error: float | None = None
    """The estimate, if it has been made."""

    @classmethod
    def of(cls, discretisation: Discretisation, result: ctopt.Result) -> "Solved":
        return cls(discretisation, result, result.status, result.message)

    @property
    def success(self) -> bool:
        return self.status == ctopt.Status.CONVERGED

    @property
    def mesh(self) -> Mesh:
        return self.discretisation.mesh

    def failing(self, status: ctopt.Status, message: str) -> "Solved":
        return self._replace(status=status, message=message)

    def on(self, mesh: Mesh, settings: Settings) -> "Solved":
        """Solved again on another mesh. A point that is no minimum is followed by Newton's method alone."""
        other, warm = self.discretisation.moved_to(mesh, self.result)
        method = "newton" if self.result.kind in (ctopt.Kind.SADDLE, ctopt.Kind.MAXIMUM) else "auto"
        result = ctopt.solve(other.problem, method, warm_start=warm, **settings.keywords())
        return Solved.of(other, replace(result, stages=(*self._stages_on(other), *result.stages)))

    def _stages_on(self, other: Discretisation) -> list[ctopt.Stage]:
        """The earlier stages in terms of the new mesh, so that the result tells the whole way."""
        transfer = self.discretisation.transfer_to(other.collocation, self.result)

        def moved(event: ctopt.Event) -> ctopt.Event:
            warm = transfer.warm_start(event.x, event.lam_x, event.lam_g)
            return replace(event, x=warm["x"], lam_x=warm["lam_x"], lam_g=warm["lam_g"])

        return [
            replace(stage, x=transfer.points(stage.x), events=tuple(map(moved, stage.events)))
            for stage in self.result.stages
        ]
