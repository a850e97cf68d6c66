"""Radau collocation: the rows of the NLP, their bounds and their names.

The rows are the defects (state by state), the path relations (row by row), and the point relations.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

import ctopt

from .._arrays import Array
from .._model.statement import Statement
from .._model.symbols import column
from .assembly import Element, Repeated, assemble
from .layout import Block, Labels, Layout
from .mesh import Mesh


class Rows(NamedTuple):
    """The rows of one scalar relation: where they begin, and whether they stand at t = 0 and at the nodes."""

    name: str
    offset: int
    at_start: bool
    at_nodes: bool


class Elements:
    """What a statement's transcriptions share, whatever the mesh."""

    def __init__(self, statement: Statement) -> None:
        self.statement, symbols = statement, statement.symbols
        self.candidates = statement.inputs[1 : statement.inputs.numel() - statement.p.numel(), 0]
        piecewise = column(q.symbol for q in statement.controls if not statement.declarations[q.name].basis)
        # A piecewise control has no value of its own at t = 0, so a relation that uses one starts later.
        self.from_start = [
            not ca.depends_on(row, piecewise) for row in ca.vertsplit(statement.path_rows) if row.numel()
        ]
        self.affine = {
            control.name for control in statement.controls if _is_affine(statement, control.symbol, piecewise)
        }
        fraction, width, weight = ca.vertsplit(data := ca.SX.sym("data", 3))
        outputs = [
            -symbols.tf * width * statement.rates,
            statement.path_rows,
            symbols.tf * weight * statement.running,
        ]
        at_node = ca.substitute(column(outputs), symbols.t, fraction * symbols.tf)
        at_start = symbols.at_end(statement.path_rows[np.flatnonzero(self.from_start).tolist(), 0], final=False)
        self.node = Element(at_node, self.candidates, data, statement.p)
        self.ends = Element(column([at_start, statement.terminal]), self.candidates, data, statement.p)


def _is_affine(statement: Statement, control: ca.SX, piecewise: ca.SX) -> bool:
    """Whether a control enters linearly, and so may have singular arcs.

    Such a control gets one degree less. Radau quadrature is inexact for the product of a full-degree control
    and a state, and on a singular arc nothing else holds the control, so it would chatter to exploit that.
    """
    slopes = ca.jacobian(column([statement.rates, statement.running]), control)
    return not ca.depends_on(slopes, piecewise) and not ca.depends_on(statement.path_rows, control)


class Collocation:
    """A statement on a mesh."""

    def __init__(self, elements: Elements, mesh: Mesh) -> None:
        self.elements, self.statement, self.mesh = elements, elements.statement, mesh
        statement = self.statement
        forms = [(q.name, "state", q.size, 0) for q in statement.states]
        for control in statement.controls:
            basis = statement.declarations[control.name].basis
            nodes = max(mesh.degree - (control.name in elements.affine), 1)
            forms.append(
                (
                    control.name,
                    "chebyshev" if basis else "piecewise",
                    control.size,
                    basis.terms if basis else nodes,
                )
            )
        forms += [(q.name, "constant", q.size, 0) for q in statement.variables]
        forms += [(f"{item.symbol.name()} #{k + 1}", "constant", 1, 0) for k, item in enumerate(statement.lifted)]
        self.layout = Layout(mesh, forms)
        self._entries = [(block, entry) for block in self.layout.blocks.values() for entry in range(block.size)]
        self.defects = statement.rates.numel() * mesh.nodes.size
        self.rows, self.size = self._number_rows()
        parts = [self._at_nodes(), self._at_ends()]
        self.nlp, self._derivatives = assemble(self._linear_part(), parts, statement.p.numel())

    def problem(self, x0: Array, p: Array, x_scale: Array) -> ctopt.Problem:
        statement, nodes = self.statement, self.mesh.nodes.size
        relations = [*statement.path, *statement.point]
        counts = [nodes * rows.at_nodes + rows.at_start or 1 for rows in self.rows]
        lifted = np.zeros(len(statement.lifted))
        lbg, ubg = (
            np.append(
                np.zeros(self.defects),
                np.repeat(np.concatenate([*(r[side] for r in relations), lifted]), counts),
            )
            for side in (2, 3)
        )
        lbx, ubx = self._bounds(p)
        data = {"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg, "x_scale": x_scale}
        return ctopt.Problem(self.nlp, **data, names=self._names(), derivatives=self._derivatives)

    def expression(self, constant: ca.SX) -> ca.MX:
        """An expression that does not vary in time, and holds no folded integral, in terms of the unknowns."""
        function = ca.Function(
            "constant", [self.elements.candidates, self.statement.p], [constant], {"allow_free": True}
        )
        if function.has_free() or ca.depends_on(constant, self.statement.symbols.varying()):
            raise ValueError(f"A monitor may use variables, at_t0 and at_tf, but {constant} uses more.")
        gather = self._gather(range(self.elements.candidates.numel()), np.zeros(1))
        return function(ca.mtimes(ca.DM(gather.tocsc()), self.nlp["x"]), self.nlp["p"])

    def _number_rows(self) -> tuple[list[Rows], int]:
        statement, rows, offset = self.statement, [], self.defects
        starts = iter(self.elements.from_start)
        for relations, at_nodes in (statement.path, True), (statement.point, False):
            for relation in relations:
                for _ in range(relation.rows.numel()):
                    rows.append(Rows(relation.name, offset, at_nodes and next(starts), at_nodes))
                    offset += self.mesh.nodes.size + rows[-1].at_start if at_nodes else 1
        rows += [Rows(item.symbol.name(), offset + k, False, False) for k, item in enumerate(statement.lifted)]
        return rows, offset + len(statement.lifted)

    def _linear_part(self) -> sparse.csr_matrix:
        slopes = sparse.kron(sparse.identity(self.statement.rates.numel()), self.mesh.differentiation(), format="coo")
        return sparse.csr_matrix((slopes.data, (slopes.row + 1, slopes.col)), (1 + self.size, self.layout.size))

    def _at_nodes(self) -> Repeated:
        mesh, element = self.mesh, self.elements.node
        along = np.arange(mesh.nodes.size)
        targets = [k * along.size + along for k in range(self.statement.rates.numel())]
        targets += [rows.offset + rows.at_start + along for rows in self.rows if rows.at_nodes]
        targets += [np.full(along.size, row) for row in self._point_rows()]
        data = np.column_stack((mesh.nodes, np.repeat(mesh.widths, mesh.degree), mesh.weights))
        return Repeated(element, data, self._gather(element.used, mesh.nodes), self._scatter(np.column_stack(targets)))

    def _at_ends(self) -> Repeated:
        element = self.elements.ends
        targets = np.array([*(rows.offset for rows in self.rows if rows.at_start), *self._point_rows()])
        return Repeated(element, np.zeros((1, 3)), self._gather(element.used, np.zeros(1)), self._scatter(targets))

    def _point_rows(self) -> list[int]:
        """The cost, as row −1, and the rows that do not vary in time."""
        return [-1, *(rows.offset for rows in self.rows if not rows.at_nodes)]

    def _scatter(self, targets: Array) -> sparse.csc_matrix:
        ones = np.ones(targets.size)
        return sparse.csc_matrix((ones, targets.ravel() + 1, np.arange(ones.size + 1)), (1 + self.size, ones.size))

    def _gather(self, used: Any, fractions: Array) -> sparse.csr_matrix:
        """From the unknowns to the `used` ones of the statement's inputs, at each fraction in turn."""
        varying = [item for item in self._entries if item[0].form != "constant"]
        sources = [(*item, where) for where in range(3) for item in varying]
        sources += [(*item, 0) for item in self._entries if item[0].form == "constant"]
        places = fractions, np.zeros(fractions.size), np.ones(fractions.size)
        bases: dict[tuple[str, int, int], Any] = {}
        triplets = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for k, (block, entry, where) in enumerate(sources[index] for index in used):
            if (key := (block.form, block.per_entry, where)) not in bases:
                bases[key] = sparse.coo_matrix(self.layout.basis(block, places[where]))
            basis = bases[key]
            triplets.append((basis.data, basis.row * len(used) + k, basis.col + block.offset + entry * block.per_entry))
        values, rows, columns = (np.concatenate(part) for part in zip(*triplets))
        return sparse.csr_matrix((values, (rows, columns)), (fractions.size * len(used), self.layout.size))

    def _bounds(self, p: Array) -> list[Any]:
        """Numbers, or expressions of p if any limit holds a parameter."""
        statement = self.statement
        tables, picks, offset = [ca.SX(ca.DM([-np.inf, np.inf]))], np.tile([[0], [1]], self.layout.size), 2
        for block in self.layout.blocks.values():
            if block.name not in statement.declarations:
                continue
            statement.limits(block.name, p)
            if block.form != "chebyshev":
                columns = np.zeros(block.per_entry, int)
                if block.form == "state":
                    columns[0], columns[-1] = 2, 4
                lower = offset + (6 * np.arange(block.size)[:, None] + columns).ravel()
                picks[:, block.places] = lower, lower + 1
                tables.append(ca.vec(statement.declarations[block.name].limits.T))
                offset += 6 * block.size
        table = column(tables)
        if table.is_constant():
            return list(ca.evalf(table).full().ravel()[picks])
        values = ca.Function("limits", [statement.p], [table])(self.nlp["p"])
        return [values[side.tolist()] for side in picks]

    def _names(self) -> dict[str, Any]:
        tf, mesh = self.statement.symbols.tf, self.mesh
        horizon = float(tf) if tf.is_constant() else None

        def where(block: Block) -> Any:
            return {"constant": None, "chebyshev": block.per_entry}.get(block.form, self.layout.own_fractions(block))

        x = [(block.entry_name(entry), where(block)) for block, entry in self._entries]
        g: list[tuple[str, Any]] = [
            (f"the dynamics of {block.entry_name(k)}", mesh.nodes)
            for block, k in self._entries
            if block.form == "state"
        ]
        for rows in self.rows:
            g.append((rows.name, (mesh.state_nodes if rows.at_start else mesh.nodes) if rows.at_nodes else None))
        p = [entry.name() for entry in self.statement.p.elements()]
        return {"x": Labels(x, horizon), "g": Labels(g, horizon), "p": p}
