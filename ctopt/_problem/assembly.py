"""An NLP as a sum of elements that are repeated at many points, and its form as CasADi's graphs."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import casadi as ca
import numpy as np
import scipy

from .._arrays import Array
from .elements import Element, Form
from .wiring import COST, NOWHERE, Matrix, Part, Triplets, Wiring


class Assembly(Mapping[str, ca.MX]):
    """An `nlp` whose cost and rows are sums of `linear` terms in z = (x, p, 1), and of the outputs of its `parts`.

    `sizes` are those of x, p and g. A part is (element, unknowns, givens, targets). `targets` has a line for each of
    its points, with the row that each output is added to: −1 for the cost, and −2 for none. The `unknowns` and the
    `givens` of one point after another are linear in z. Each such map is a triple of rows, columns and factors.
    """

    def __init__(
        self, sizes: Sequence[int], parts: Sequence[Sequence[Any]], linear: Sequence[Any] | None = None
    ) -> None:
        if (
            not _has_length(sizes, 3)
            or not all(isinstance(size, Integral) and size >= 0 for size in sizes)
            or not sizes[0]
        ):
            raise ValueError(f"sizes must be the numbers of variables (at least 1), parameters and rows, not {sizes}.")
        n, parameters, m = map(int, sizes)
        terms = _triplets("linear", linear, (COST, m), (0, n + parameters + 1))
        checked = [_part(f"parts[{k}]", part, n, n + parameters + 1, m) for k, part in enumerate(parts)]
        self._graphs = Graphs(Wiring((n, parameters, m), terms, [part for part in checked if part.targets.size]))

    def __getitem__(self, key: str) -> ca.MX:
        """The graphs of f and g are built only when they are read. A solve needs neither."""
        if key not in ("x", "p", "f", "g"):
            raise KeyError(key)
        return self._graphs.values[key == "g"] if key in "fg" else self._graphs.inputs[key == "p"]

    def __iter__(self) -> Iterator[str]:
        return iter("xpfg")

    def __len__(self) -> int:
        return 4

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        wiring = self._graphs.wiring
        return f"Assembly({wiring.variables} variables, {wiring.rows} rows, {wiring.parameters} parameters)"

    @property
    def derivatives(self) -> dict[str, ca.Function]:
        """`jac_g` and `hess_lag`, as a `Problem` and CasADi's `nlpsol` take them."""
        x, p, *_ = inputs = self._graphs.inputs
        return {
            "jac_g": ca.Function("jac_g", [x, p], [self["g"], self._graphs.second(x, p, 0, 0)[1]]),
            "hess_lag": ca.Function("hess_lag", inputs, self._graphs.second.call(inputs)[:1]),
        }


class Graphs:
    """What `Functions` holds for any other problem."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, sizes = wiring, {"x": wiring.variables, "p": wiring.parameters, "w": 1, "lam": wiring.rows}
        self.inputs = [ca.MX.sym(name, size) for name, size in sizes.items()]

    def __reduce__(self) -> tuple[Any, ...]:
        return Graphs, (self.wiring,)

    @cached_property
    def values(self) -> list[ca.MX]:
        """f and g."""
        m = self.wiring.rows
        return ca.vertsplit(self._through("values", self.wiring.values, ca.MX(1, 1), ca.MX(m, 1)), [0, m, m + 1])[::-1]

    @cached_property
    def first(self) -> ca.Function:
        cuts = np.cumsum([0, self.wiring.variables, self.wiring.rows, 1]).tolist()
        outputs = ca.vertsplit(self._through("first", self.wiring.first, *self.inputs[2:]), cuts)
        return ca.Function("first", self.inputs, outputs[::-1])

    @cached_property
    def second(self) -> ca.Function:
        wiring, n, outputs = self.wiring, self.wiring.variables, []
        nonzeros = self._through("second", wiring.second, *self.inputs[2:])
        halves = ca.vertsplit(nonzeros, [0, wiring.places[0].size, nonzeros.numel()])
        for half, height, rows, columns in zip(halves, (n, wiring.rows), wiring.places[::2], wiring.places[1::2]):
            pattern = ca.Sparsity(height, n, np.searchsorted(columns, np.arange(n + 1)).tolist(), rows.tolist())
            outputs.append(ca.sparsity_cast(half, pattern) if rows.size else ca.MX(height, n))
        return ca.Function("second", self.inputs, outputs)

    def _through(self, form: Form, matrix: Matrix, weight: ca.MX, multipliers: ca.MX) -> ca.MX:
        wiring, (x, p, *_) = self.wiring, self.inputs
        results = [head := ca.densify(ca.vertcat(x, multipliers, p, weight, 1))]
        cuts = np.cumsum([0, *(part.count * part.element.width for part in wiring.parts)]).tolist()
        for part, own in zip(wiring.parts, ca.vertsplit(_times(wiring.gather, head), cuts) if wiring.parts else ()):
            results.append(ca.vec(part.element.function(form).map(part.count)(ca.reshape(own, -1, part.count))))
        return _times(matrix, ca.vertcat(*results))


def _times(given: Matrix, vector: ca.MX) -> ca.MX:
    matrix = scipy.sparse.csc_matrix((given.factors, given[:2]), given[3:])
    matrix.sum_duplicates()
    # By way of lists, this takes a tenth of the time of DM(matrix).
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.densify(ca.mtimes(ca.DM(pattern, ca.DM(matrix.data.tolist())) if matrix.nnz else ca.DM(pattern), vector))


def _part(name: str, part: Sequence[Any], variables: int, columns: int, rows: int) -> Part:
    if not _has_length(part, 4) or not isinstance(part[0], Element):
        raise TypeError(f"{name} must be a ctopt.Element, followed by its unknowns, its givens and its targets.")
    element, targets = part[0]._compiled, _indices(f"The targets of {name}", part[3], (NOWHERE, rows))
    if targets.ndim != 2 or targets.shape[1] != element.outputs:
        raise ValueError(f"The targets of {name} need {element.outputs} columns, but have the shape {targets.shape}.")
    unknowns = _triplets(f"the unknowns of {name}", part[1], (0, len(targets) * element.unknowns), (0, columns))
    givens = _triplets(f"the givens of {name}", part[2], (0, len(targets) * element.givens), (variables, columns))
    return Part(element, unknowns, givens, targets)


def _triplets(name: str, given: Any, rows: tuple[int, int], columns: tuple[int, int]) -> Triplets:
    given = ([], [], []) if given is None else given
    if not _has_length(given, 3) or len({np.shape(own) for own in given}) > 1 or np.ndim(given[0]) != 1:
        raise ValueError(f"Give {name} as three lists of one length: rows, columns and factors.")
    return (
        _indices(f"The rows of {name}", given[0], rows),
        _indices(f"The columns of {name}", given[1], columns),
        np.array(given[2], float),
    )


def _has_length(given: Any, length: int) -> bool:
    return isinstance(given, Sequence | np.ndarray) and len(given) == length


def _indices(name: str, given: Any, span: tuple[int, int]) -> Array:
    values = np.asarray(given)
    if values.size and (values.dtype.kind not in "iu" or values.min() < span[0] or values.max() >= span[1]):
        raise ValueError(f"{name} must be integers from {span[0]} to {span[1] - 1}.")
    return values.astype(np.intp)
