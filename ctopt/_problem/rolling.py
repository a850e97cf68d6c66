"""A flat SX model rolled up into an assembly, so that what it repeats is differentiated once and evaluated in lanes."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array
from .._kernels.programs import FORMS, INPUT, OTHER
from .._kernels.repeats import Graph
from .elements import Element
from .tapes import FEW_POINTS, read_tape
from .wiring import Part, Triplets, Wiring

LONG_SUM = 16  # terms
ELEMENT = 500  # making an element takes as long as differentiating so many operations
ODD = 0.25  # the share of the operations that need not repeat
MOST_WORK = 500  # the nodes that the search for groups may visit, as a multiple of the length of the tape


class _Terms(NamedTuple):
    """Each is a factor times a node of the tape, and is added to a row or to the cost."""

    targets: Array
    nodes: Array
    factors: Array
    turns: Array
    """In the order of the model's own additions, on which it may rely for terms to cancel."""

    def at(self, places: Array) -> "_Terms":
        return _Terms(*(own[places] for own in self))


class _Repeat(NamedTuple):
    """Groups of one form. `nodes` and `terms` have a line for each."""

    steps: Array
    """The code of each node, and the places of its operands."""
    roots: Array
    """The places of the terms among the nodes."""
    nodes: Array
    terms: _Terms

    @property
    def work(self) -> int:
        return len(self.nodes) * int(np.count_nonzero(self.steps[:, 0] < INPUT))


def rolled(model: ca.Function) -> Wiring | None:
    """None unless most of the model repeats, and it is large enough to gain by that."""
    tape = model.is_a("SXFunction") and ODD * model.n_instructions() > ELEMENT and read_tape(model)
    return _Roller(model, *tape).wiring() if tape else None


class _Roller:
    def __init__(self, model: ca.Function, table: Array, constants: Array) -> None:
        self._model, self._table = model, table
        self._sizes = n, parameters, _ = model.numel_in(0), model.numel_in(1), model.numel_out(1)
        # A leaf is this factor times that entry of (x, p, 1).
        self._factors = np.ones(len(table))
        self._factors[table[:, 0] == OTHER] = constants
        self._columns = np.where(table[:, 0] == INPUT, n * table[:, 2] + table[:, 3], n + parameters)
        self._graph = Graph(table, self._factors)

    def wiring(self) -> Wiring | None:
        outputs, nodes, factors = self._graph.terms(LONG_SUM)
        terms = _Terms(self._table[outputs, 1] + self._table[outputs, 2] - 1, nodes, factors, np.arange(nodes.size))
        is_leaf = self._table[nodes, 0] >= INPUT
        linear, terms = terms.at(is_leaf), terms.at(~is_leaf)
        most_odd = ODD * len(self._table)
        if (groups := self._graph.groups(terms.nodes, int(most_odd), MOST_WORK * len(self._table))) is None:
            return None
        by_count: dict[int, list[_Repeat]] = defaultdict(list)
        for repeat in self._repeats(terms, groups):
            by_count[len(repeat.nodes)].append(repeat)
        common, odd = [], []
        for count, repeats in by_count.items():
            if count >= FEW_POINTS and sum(repeat.work for repeat in repeats) >= ELEMENT / 2:
                common.append(repeats)
            else:
                odd += repeats
        if sum(repeat.work for repeat in odd) + ELEMENT / 2 * len(common) > most_odd:
            return None
        parts = [self._part(repeats) for repeats in common] + ([self._rest(odd)] if odd else [])
        triplets = linear.targets, self._columns[linear.nodes], linear.factors * self._factors[linear.nodes]
        turns = [np.hstack([repeat.terms.turns for repeat in repeats]) for repeats in common]
        turns = [linear.turns, *turns, *(repeat.terms.turns for repeat in odd)]
        return Wiring(self._sizes, triplets, parts, np.concatenate(turns, None))

    def _repeats(self, terms: _Terms, groups: Array) -> Iterator[_Repeat]:
        terms, ends = terms.at(np.argsort(groups, kind="stable")), np.cumsum(np.bincount(groups))
        for key, (members, walks) in self._graph.forms(terms.nodes, ends).items():
            form = np.frombuffer(key, np.intc)
            size, nodes = form[0], np.frombuffer(b"".join(walks), np.intc).reshape(len(members), -1)
            own = terms.at(ends[members][:, None] + np.arange(-size, 0))
            yield _Repeat(form[1 + size :].reshape(-1, 3), form[1 : 1 + size], nodes, own)

    def _part(self, repeats: list[_Repeat]) -> Part:
        """One element for forms that are equally frequent. Mostly they belong to the same points, and share inputs."""
        inputs, outputs = _Inputs(*self._sizes[:2]), []
        for steps, roots, nodes, terms in repeats:
            values: dict[int, ca.SX] = {}
            for place in np.argsort(nodes[0], kind="stable").tolist():  # operands come first on the tape
                code, a, b = steps[place].tolist()
                if code >= INPUT:
                    values[place] = inputs.of(self._columns[nodes[:, place]], self._factors[nodes[:, place]])
                    continue
                make, operands = (ca.SX.binary, (a, b)) if FORMS[code].count("@") == 2 else (ca.SX.unary, (a,))
                values[place] = make(self._model.instruction_id(int(nodes[0, place])), *map(values.get, operands))
            for root, factors in zip(roots.tolist(), terms.factors.T):
                outputs.append(ca.SX.binary(ca.OP_MUL, inputs.constant(factors), values[root]))
        return inputs.part(ca.vertcat(*outputs), np.hstack([repeat.terms.targets for repeat in repeats]))

    def _rest(self, repeats: list[_Repeat]) -> Part:
        """One element at one point, from the model's own expressions."""
        targets, nodes, factors, _ = (np.concatenate(own, None) for own in zip(*(repeat.terms for repeat in repeats)))
        used = np.unique(self._columns[np.concatenate([repeat.nodes for repeat in repeats], None)])
        n, parameters, _ = self._sizes
        unknowns, givens = np.split(used[used < n + parameters], [np.searchsorted(used, n)])
        symbols = ca.vertcat(*self._model.sx_in())
        outputs = ca.DM(factors) * self._model.instructions_sx()[nodes.tolist(), 0]
        element = Element(outputs, symbols[unknowns.tolist(), 0], symbols[givens.tolist(), 0])
        return Part(element._compiled, _picking(unknowns), _picking(givens), targets[None])


class _Inputs:
    """Those of one element. Leaves that agree at every point are one input, and a number that never changes is none."""

    def __init__(self, variables: int, parameters: int) -> None:
        self._variables, self._one = variables, variables + parameters
        self._known: dict[bytes, ca.SX] = {}
        self._unknowns: list[tuple[ca.SX, Array, Array]] = []
        self._givens: list[tuple[ca.SX, Array, Array]] = []

    def of(self, columns: Array, factors: Array) -> ca.SX:
        if (key := columns.tobytes() + factors.tobytes()) not in self._known:
            if columns[0] == self._one and (factors == factors[0]).all():
                self._known[key] = ca.SX(factors[0])
            else:
                self._known[key] = ca.SX.sym("z")
                kind = self._unknowns if columns[0] < self._variables else self._givens
                kind.append((self._known[key], columns, factors))
        return self._known[key]

    def constant(self, values: Array) -> ca.SX:
        return self.of(np.full(values.size, self._one), values)

    def part(self, outputs: ca.SX, targets: Array) -> Part:
        kinds = self._unknowns, self._givens
        element = Element(outputs, *(ca.vertcat(ca.SX(0, 1), *(own[0] for own in kind)) for kind in kinds))
        return Part(element._compiled, _triplets(self._unknowns), _triplets(self._givens), targets)


def _triplets(inputs: list[tuple[ca.SX, Array, Array]]) -> Triplets:
    columns, factors = (np.array([own[k] for own in inputs], kind).T.ravel() for k, kind in ((1, np.intp), (2, float)))
    return np.arange(columns.size), columns, factors


def _picking(columns: Array) -> Triplets:
    return np.arange(columns.size), columns, np.ones(columns.size)
