"""Running a list of arithmetic steps around the likelihood, such as a prior and G(θ).

Compiling such steps anew for each kind of model takes half a minute. As data for one compiled
loop, they take none. `graph.recording` writes them down.
"""

import math

import numpy as np

from bayespcm.kernels.compiling import compiled
from bayespcm.kernels.density import loglik
from bayespcm.kernels.linalg import multiply

# The names are those of PyTensor's scalar operations. Truth values are held as 0 and 1.
OPERATIONS = (
    *("Mul", "Add", "Identity", "Sub", "TrueDiv", "Switch", "LT", "LE", "EQ", "Exp", "Log"),
    *("Sqrt", "Pow", "Erf", "Sinh", "Cosh", "Tanh", "Sin", "Cos", "Log1p", "Maximum", "Minimum"),
    *("Expm1", "Erfc", "GammaLn", "Psi"),
)
MUL, ADD, COPY, SUB, DIV, SWITCH, LT, LE, EQ, EXP, LOG = range(11)
SQRT, POW, ERF, SINH, COSH, TANH, SIN, COS, LOG1P, MAX, MIN = range(11, 22)
EXPM1, ERFC, GAMMALN, PSI = range(22, len(OPERATIONS))
# These work on whole arrays, whose sizes and addresses fill the rows that follow.
PRODUCTS, LOGLIK = -1, -2
WIDTH = 5


@compiled
def run(steps: np.ndarray, memory: np.ndarray) -> None:
    """Carry out rows of ``(operation, result, a, b, c)``, which are addresses in `memory`."""
    i = 0
    while i < len(steps):
        kind = steps[i, 0]
        if kind >= 0:
            a, b, c = memory[steps[i, 2]], memory[steps[i, 3]], memory[steps[i, 4]]
            memory[steps[i, 1]] = _scalar(kind, a, b, c)
            i += 1
        elif kind == PRODUCTS:
            # A stack of ``A B'``, where A is m × k and B is n × k.
            count, m, n, k = steps[i, 1], steps[i, 2], steps[i, 3], steps[i, 4]
            A = _array(memory, steps[i + 1, 0], count, m, k)
            B = _array(memory, steps[i + 1, 1], count, n, k)
            out = _array(memory, steps[i + 1, 2], count, m, n)
            for j in range(count):
                multiply(A[j], B[j], out[j])
            i += 2
        else:
            # Then come the arguments of `loglik`, with the last four together, and its results.
            S, K, r, T = steps[i, 1], steps[i, 2], steps[i, 3], steps[i, 4]
            at, to = steps[i + 1], steps[i + 2]
            # With one type for all sizes, Numba compiles `_array` once.
            one, width, count = np.int32(1), np.int32(T + 1), np.int32(S * T)
            rest = _array(memory, to[0], one, np.int32(4), S)[0]
            values, by_G, by_coefficient, by_V = loglik(
                _array(memory, at[0], S, K, K),
                _array(memory, at[1], one, S, width)[0],
                _array(memory, at[2], count, r, r).reshape((S, T, r, r)),
                _array(memory, at[3], S, r, K),
                _array(memory, at[4], S, r, r),
                rest[0], rest[1], rest[2], rest[3],
            )  # fmt: skip
            write(memory, to[1], values)
            write(memory, to[2], by_G.reshape(by_G.size))
            write(memory, to[3], by_coefficient.reshape(by_coefficient.size))
            write(memory, to[4], by_V.reshape(by_V.size))
            i += 3


@compiled
def write(memory: np.ndarray, at: int, values: np.ndarray) -> None:
    """Copy a vector to an address. Numba takes seconds to compile an assignment to a slice."""
    for k in range(len(values)):
        memory[at + k] = values[k]


@compiled
def _array(memory: np.ndarray, at: int, a: int, b: int, c: int) -> np.ndarray:
    return memory[at : at + a * b * c].reshape((a, b, c))


@compiled
def _scalar(kind: int, a: float, b: float, c: float) -> float:
    if kind == MUL:
        return a * b
    if kind == ADD:
        return a + b
    if kind == COPY:
        return a
    if kind == SUB:
        return a - b
    if kind == DIV:
        return a / b
    if kind == SWITCH:
        return b if a != 0 else c
    if kind <= EQ:
        return 1.0 if (a < b and kind != EQ) or (a == b and kind != LT) else 0.0
    if kind == EXP:
        return np.exp(a)
    if kind == LOG:
        return np.log(a)
    if kind == SQRT:
        return np.sqrt(a)
    if kind == POW:
        return a**b
    if kind == ERF:
        return math.erf(a)
    if kind == SINH:
        return np.sinh(a)
    if kind == COSH:
        return np.cosh(a)
    if kind == TANH:
        return np.tanh(a)
    if kind == SIN:
        return np.sin(a)
    if kind <= LOG1P:
        return np.cos(a) if kind == COS else np.log1p(a)
    if kind <= MIN:
        return b if (a < b) == (kind == MAX) else a
    if kind <= ERFC:
        return np.expm1(a) if kind == EXPM1 else math.erfc(a)
    return math.lgamma(a) if kind == GAMMALN else _digamma(a)


@compiled
def _digamma(x: float) -> float:
    """Step up to where the asymptotic series is exact to rounding. Priors need no x below 0."""
    if not x > 0:
        return np.nan
    total = 0.0
    while x < 20:
        total, x = total - 1 / x, x + 1
    y = 1 / (x * x)
    return total + np.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240)))
