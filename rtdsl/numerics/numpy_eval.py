"""CasADi expressions, evaluated for a whole batch of flights by one NumPy call for each operation.

This is several times faster than CasADi's own map, which interprets the graph again for each flight.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import casadi as ca
import numpy as np

Value = np.ndarray | float
"""One number for each flight, or the same for all."""


@dataclass(frozen=True, eq=False)
class Tape:
    """Registers hold the inputs, the values of ``of_time``, the ``constants``, and then working space.

    An operation is (function, target, first operand, second operand or -1).
    """

    of_time: ca.Function | None
    constants: tuple[float, ...]
    operations: tuple[tuple[Callable[..., Value], int, int, int], ...]
    outputs: tuple[int, ...]

    def __call__(self, *inputs: Iterable[Value], time: Value = 0.0) -> list[Value]:
        """Each input has a row for each of its symbols. The answers may be views of the inputs."""
        shared = [] if self.of_time is None else self.of_time(np.atleast_2d(time)).full()
        registers = list(chain(*inputs, shared, self.constants))
        for function, target, first, second in self.operations:
            registers[target] = (
                function(registers[first]) if second < 0 else function(registers[first], registers[second])
            )
        return [registers[output] for output in self.outputs]


@dataclass(frozen=True, eq=False)
class Known:
    """Symbols with the same value in every flight."""

    symbols: ca.SX
    values: np.ndarray


def record(inputs: Sequence[ca.SX], outputs: ca.SX, known: Known, time: ca.SX | None = None) -> Tape:
    """What depends only on ``known`` and ``time``, such as an ephemeris, stays with CasADi and is found just once."""
    time = ca.SX.sym("t") if time is None else time
    varying, symbols, parts = split(outputs, ca.vertcat(known.symbols, time))
    if parts.numel() and known.symbols.numel():
        parts = ca.substitute(parts, known.symbols, ca.SX(ca.DM(known.values)))
    is_timed = bool(parts.numel() and ca.depends_on(parts, time))
    of_time = ca.Function("of_time", [time], [parts])
    function = ca.Function("tape", [ca.vertcat(*inputs, symbols)], [varying])

    constants: list[float] = [] if is_timed else of_time(0).full().ravel().tolist()
    first_constant = function.nnz_in(0) - len(constants)
    codes = [function.instruction_id(k) for k in range(function.n_instructions())]
    first_work = function.nnz_in(0) + codes.count(ca.OP_CONST)
    operations, results = [], [0] * function.nnz_out(0)
    register: dict[int, int] = {}  # by CasADi's work slot
    free: list[int] = []
    kept = set()
    size = first_work
    for k, code in enumerate(codes):
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_OUTPUT:
            results[targets[1]] = register[sources[0]]
            kept.add(register[sources[0]])
            continue
        operands = [] if code in (ca.OP_INPUT, ca.OP_CONST) else [register[source] for source in sources]
        if (dead := register.get(targets[0], 0)) >= first_work and dead not in kept:
            free.append(dead)
        if code == ca.OP_INPUT:
            register[targets[0]] = sources[1]
        elif code == ca.OP_CONST:
            register[targets[0]] = first_constant + len(constants)
            constants.append(function.instruction_constant(k))
        else:
            register[targets[0]], size = (free.pop(), size) if free else (size, size + 1)
            operations.append((_FUNCTIONS[code], register[targets[0]], operands[0], [*operands, -1][1]))
    constants += [0.0] * (size - first_work)
    return Tape(of_time if is_timed else None, tuple(constants), tuple(operations), tuple(results))


def split(outputs: ca.SX, symbols: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    """The outputs with stand-ins for their largest parts in these symbols alone; the stand-ins; and those parts."""
    rest, stand_ins, parts = ca.extract_parametric(ca.densify(ca.vec(outputs)), symbols, {"extract_trivial": True})
    return rest, ca.vertcat(ca.SX(0, 1), *stand_ins), ca.vertcat(ca.SX(0, 1), *parts)


def stacked(values: Sequence[Value], flights: int) -> np.ndarray:
    """(values, flights)"""
    table = np.empty((len(values), flights))
    for row, value in zip(table, values, strict=True):
        row[...] = value
    return table


@dataclass(frozen=True)
class _Test:
    """NumPy's comparisons give booleans, which do not add and subtract as numbers."""

    test: Callable[..., Value]

    def __call__(self, *operands: Value) -> Value:
        return self.test(*operands) * 1.0


def _if_else_zero(condition: Value, value: Value) -> Value:
    return np.where(condition, value, 0.0)


def _twice(value: Value) -> Value:
    return value + value


_FUNCTIONS: dict[int, Callable[..., Value]] = {
    ca.OP_ASSIGN: np.positive, ca.OP_NEG: np.negative, ca.OP_TWICE: _twice, ca.OP_INV: np.reciprocal,
    ca.OP_ADD: np.add, ca.OP_SUB: np.subtract, ca.OP_MUL: np.multiply, ca.OP_DIV: np.divide,
    ca.OP_SQ: np.square, ca.OP_SQRT: np.sqrt, ca.OP_POW: np.power, ca.OP_CONSTPOW: np.power, ca.OP_HYPOT: np.hypot,
    ca.OP_EXP: np.exp, ca.OP_EXPM1: np.expm1, ca.OP_LOG: np.log, ca.OP_LOG1P: np.log1p,
    ca.OP_SIN: np.sin, ca.OP_COS: np.cos, ca.OP_TAN: np.tan,
    ca.OP_ASIN: np.arcsin, ca.OP_ACOS: np.arccos, ca.OP_ATAN: np.arctan, ca.OP_ATAN2: np.arctan2,
    ca.OP_SINH: np.sinh, ca.OP_COSH: np.cosh, ca.OP_TANH: np.tanh,
    ca.OP_ASINH: np.arcsinh, ca.OP_ACOSH: np.arccosh, ca.OP_ATANH: np.arctanh,
    ca.OP_FABS: np.abs, ca.OP_SIGN: np.sign, ca.OP_COPYSIGN: np.copysign,
    ca.OP_FLOOR: np.floor, ca.OP_CEIL: np.ceil, ca.OP_FMOD: np.fmod,
    ca.OP_FMIN: np.minimum, ca.OP_FMAX: np.maximum,  # unlike CasADi's, these do not hide a NaN
    ca.OP_LT: _Test(np.less), ca.OP_LE: _Test(np.less_equal), ca.OP_EQ: _Test(np.equal), ca.OP_NE: _Test(np.not_equal),
    ca.OP_NOT: _Test(np.logical_not), ca.OP_AND: _Test(np.logical_and), ca.OP_OR: _Test(np.logical_or),
    ca.OP_IF_ELSE_ZERO: _if_else_zero,
}  # fmt: skip
