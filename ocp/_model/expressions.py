"""Plain SX expressions: building, reading, pickling, and the subclass that users are handed."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from math import isnan
from typing import Any

import casadi as ca
import numpy as np

# CasADi's functions take some 20 µs to choose among their overloads, and its methods take 1 µs.


def column(parts: Iterable[Any]) -> ca.SX:
    own = [part for part in parts if not (isinstance(part, ca.SX) and part.size2() == 1 and not part.size1())]
    if len(own) == 1 and type(own[0]) is ca.SX and own[0].size2() == 1:
        return own[0]
    return ca.vertcat(ca.SX(0, 1), *own) if own else ca.SX(0, 1)


def dense(expression: ca.SX) -> ca.SX:
    return expression if expression.is_dense() else ca.densify(expression)


def symbols_in(expression: ca.SX) -> list[ca.SX]:
    if expression.is_constant():
        return []
    return [expression] if expression.is_scalar() and expression.is_symbolic() else ca.symvar(expression)


def entries(expression: ca.SX) -> list[ca.SX]:
    """In CasADi's order, which is by columns."""
    return list(dense(expression).nonzeros())


def brief(expression: Any) -> str:
    text = " ".join(str(expression).split())
    return text if len(text) <= 50 else text[:47] + "..."


def operations(expression: ca.SX) -> set[int]:
    function = _scanned(expression)
    return set(map(function.instruction_id, range(function.n_instructions())))


def _scanned(expression: ca.SX) -> ca.Function:
    return ca.Function("scan", [], [expression], {"allow_free": True})


def nodes(expression: ca.SX, is_leaf: Callable[[ca.SX], bool] = lambda _: False) -> Iterator[tuple[ca.SX, list[ca.SX]]]:
    """Each node of the graph once, with its arguments, and after them."""
    seen: set[int] = set()
    stack: list[tuple[ca.SX, list[ca.SX] | None]] = [(entry, None) for entry in entries(expression)]
    while stack:
        node, arguments = stack.pop()
        if arguments is not None:
            yield node, arguments
        elif (key := node.element_hash()) not in seen:
            seen.add(key)
            arguments = [] if is_leaf(node) else [node.dep(i) for i in range(node.n_dep())]
            stack += [(node, arguments), *((argument, None) for argument in arguments)]


def as_sx(expression: Any, role: str) -> ca.SX:
    if isinstance(expression, bool | np.bool_):
        raise TypeError(f"{role} is the Python bool {expression}, which says nothing of the model's symbols.")
    if type(expression) in (int, float) and not isnan(expression):
        return ca.SX(float(expression))
    if np.ma.is_masked(expression):
        raise ValueError(f"{role} holds a masked entry, where a number is needed.")
    if isinstance(expression, list | tuple):
        return column(as_sx(item, role) for item in expression)
    try:
        converted = dense(ca.SX(expression))
    except (NotImplementedError, TypeError):
        raise TypeError(f"{role} must be a number or an SX expression, not {type(expression).__name__}.") from None
    function = _scanned(converted)
    for k in range(function.n_instructions()):
        if function.instruction_id(k) == ca.OP_CONST and np.isnan(function.instruction_constant(k)):
            raise ValueError(
                f"{role} holds NaN. Python's math functions and float() turn a symbol into NaN without a word: "
                "use casadi.sin, casadi.sqrt and so on."
            )
    return converted


class Sealed:
    """Pickles its content as one piece. Bare SX pickles only so, and the symbols within keep their identity."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __getstate__(self) -> bytes:
        with ca.global_pickle_context():
            return pickle.dumps(self.content)

    def __setstate__(self, state: bytes) -> None:
        with ca.global_unpickle_context():
            self.content = pickle.loads(state)


class HoldsSymbols:
    """A base for objects with SX among their attributes, which makes them pickle."""

    def __getstate__(self) -> Sealed:
        return Sealed(self.__dict__)

    def __setstate__(self, state: Sealed) -> None:
        self.__dict__.update(state.content)


class _Plain(ca.SX):
    """CasADi's hooks for NumPy know SX by its exact type, so a subclass hands them that."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        return getattr(ufunc, method)(*_plain(inputs), **keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
        return function(*_plain(arguments), **{key: _plain(value) for key, value in keywords.items()})


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return ca.SX(value) if isinstance(value, _Plain) else value


class Symbol(_Plain):
    """SX in every respect, except that `a <= x <= b` fails in words that say what to write instead.

    A vector can be the key of a dict, too.
    """

    def __hash__(self) -> int:
        return int(self.element_hash()) if self.is_scalar() else id(self)

    def __le__(self, other: Any) -> ca.SX:
        return _Comparison(ca.le(self, other))

    def __ge__(self, other: Any) -> ca.SX:
        return _Comparison(ca.ge(self, other))

    def __lt__(self, other: Any) -> ca.SX:
        return _Comparison(ca.lt(self, other))

    def __gt__(self, other: Any) -> ca.SX:
        return _Comparison(ca.gt(self, other))


class _Comparison(_Plain):
    def __bool__(self) -> bool:
        raise TypeError(
            f"{brief(self)} has no truth value, so it cannot stand in a chained comparison a <= x <= b or an `if`. "
            "For a range, use two constraints, or model.subject_to(x, bounds=(a, b)). For a choice within an "
            "expression, use casadi.if_else, casadi.fmin or casadi.fmax."
        )
