"""CasADi's tapes as programs for the kernel: a whole SX function, or one that an MX graph maps over many points."""

from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .._kernels.programs import OTHER, AtPoints, Program, parse

LONGEST_TAPE = 2_000_000  # nothing can interrupt the reading, which then takes some seconds
FEW_POINTS = 8  # the kernel works on so many at once
LONGEST_GRAPH = 1000  # rebuilding a graph takes Python some tens of microseconds for each node


def read_tape(function: ca.Function) -> tuple[Array, Array] | None:
    """The table of `parse`, and its constants. None if the kernel does not know one of its operations."""
    table = parse(function.str(True).partition("Algorithm:\n")[2].encode())
    others = np.flatnonzero(table[:, 0] == OTHER).tolist()
    if len(table) != function.n_instructions() or set(map(function.instruction_id, others)) - {ca.OP_CONST}:
        return None
    return table, np.array(list(map(function.instruction_constant, others)), float)


def program_of(function: ca.Function, inputs: list[Array], output: Array, starts: list[int]) -> Program | None:
    return Program(*tape, inputs, output, starts) if (tape := read_tape(function)) else None


def mapped_work(function: ca.Function) -> int:
    """How many instructions of an MX function the kernel could take over, or 0 if its graph is too long for that."""
    parts = function, *function.find_functions()
    if sum(part.n_instructions() for part in parts if part.is_a("MXFunction")) > LONGEST_GRAPH:
        return 0
    return sum(mapped[0].n_instructions() * mapped[1] for part in parts if (mapped := _mapped(part)))


def _mapped(function: ca.Function) -> tuple[ca.Function, int] | None:
    """The SX function that it maps, and over how many points, if that is work for the kernel."""
    if function.class_name() != "Map":
        return None
    inner, count = function.info()["f"], function.info()["n"]
    is_short = inner.is_a("SXFunction") and inner.n_instructions() <= LONGEST_TAPE
    return (inner, count) if is_short and count >= FEW_POINTS else None


class WithKernels:
    """`function` is an MX function again, with the kernel in place of its maps. It needs this object to live."""

    def __init__(self, function: ca.Function) -> None:
        self._kernels: list[_Map] = []
        inputs = function.mx_in()
        self.function = ca.Function(function.name(), inputs, self._called(function, inputs))

    def _called(self, function: ca.Function, arguments: list[ca.MX]) -> list[ca.MX]:
        if mapped := _mapped(function):
            inner, count = mapped
            *starts, size = accumulate(map(inner.nnz_out, range(inner.n_out())), initial=0)
            inputs = [np.zeros(inner.nnz_in(k)) for k in range(inner.n_in())]
            if program := program_of(inner, inputs, np.zeros(size), starts):
                self._kernels.append(function := _Map(function, program, count))
        elif function.is_a("MXFunction") and mapped_work(function) and (outputs := self._inlined(function, arguments)):
            return outputs
        return list(function.call(arguments))

    def _inlined(self, function: ca.Function, arguments: list[ca.MX]) -> list[ca.MX] | None:
        """None if an input or an output is made of several pieces."""
        slots: dict[int, ca.MX] = {}
        outputs = [ca.MX(function.sparsity_out(k)) for k in range(function.n_out())]
        for k in range(function.n_instructions()):
            code, node = function.instruction_id(k), function.instruction_MX(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_INPUT:
                if node.sparsity() != function.sparsity_in(sources[0]) or node.shape != arguments[sources[0]].shape:
                    return None
                slots[targets[0]] = ca.project(arguments[sources[0]], node.sparsity())
            elif code == ca.OP_OUTPUT:
                if slots[sources[0]].nnz() != function.nnz_out(targets[0]):
                    return None
                outputs[targets[0]] = ca.sparsity_cast(slots[sources[0]], function.sparsity_out(targets[0]))
            else:
                operands = [slots[own] if own >= 0 else node.dep(i) for i, own in enumerate(sources)]
                if code == ca.OP_CALL:
                    results = self._called(node.which_function(), operands)
                else:
                    results = node.eval_mx(operands) if operands else [node]
                slots.update(zip(targets, results))
        return outputs


class _Map(ca.Callback):
    def __init__(self, mapped: ca.Function, program: Program, count: int) -> None:
        super().__init__()
        self._mapped, self._program, self._count = mapped, program, count
        self._sizes = [list(map(mapped.nnz_in, range(mapped.n_in()))), list(map(mapped.nnz_out, range(mapped.n_out())))]
        self.construct(mapped.name(), {})

    def get_n_in(self) -> int:
        return len(self._sizes[0])

    def get_n_out(self) -> int:
        return len(self._sizes[1])

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        return self._mapped.sparsity_in(k)

    def get_sparsity_out(self, k: int) -> ca.Sparsity:
        return self._mapped.sparsity_out(k)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        """CasADi leaves out an input that is zero, and an output that it does not need."""
        inputs, outputs = (
            [np.frombuffer(view) if view is not None and size else np.zeros(size) for view, size in zip(views, sizes)]
            for views, sizes in zip((arguments, results), self._sizes)
        )
        AtPoints(self._program, self._count, inputs, outputs)()
        return 0
