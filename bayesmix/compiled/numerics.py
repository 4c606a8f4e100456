"""Small compiled building blocks: exp and log that vectorise, and dense algebra on matrices of a few rows."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from bayesmix.compiled.jit import inner
from bayesmix.compiled.unchecked import add_product, shaped

LOG_2PI = math.log(2 * math.pi)
BLAS_FROM = 14  # Below this many rows, a call to BLAS costs more than the loops do.
GRAM_BLAS_FROM = 128  # the same for a symmetric product of long rows, where BLAS would copy them and do twice the work
LINE = 8  # numbers in a line of the processor's cache
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # Adding it rounds to a whole number, which then sits in the low bits.
_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_LOG = tuple(2 / k for k in range(21, 0, -2))


def _reinterpret(source: Any, target: Any) -> Any:
    """A function that reads the bits of one type as another."""

    def cast(typing_context: Any, value: Any) -> Any:
        return target(source), lambda context, builder, _, args: builder.bitcast(
            args[0], context.get_value_type(target)
        )

    return intrinsic(cast)


_bits, _float = _reinterpret(types.float64, types.int64), _reinterpret(types.int64, types.float64)


@intrinsic
def count_ones(typing_context: Any, word: Any) -> Any:
    """The number of bits that are set in a 64-bit word."""
    return types.int64(word), lambda context, builder, _, args: builder.ctpop(args[0])


def _in_order(function: Any) -> Any:
    """Reordering the sums would undo the rounding tricks."""
    return inner(function, {"contract"})


@_in_order
def exponentiate(x: np.ndarray) -> None:
    """x (n,) ← exp(x) to a relative 3e-16, with 0 below -708. libm's exp would keep the loop from vectorising.

    With x = k log 2 + r for a whole k, exp(x) is 2^k times Taylor's series in r.
    """
    for i in range(x.size):
        value = min(max(x[i], -709.0), 709.0)
        rounded = value * 1.4426950408889634 + _ROUNDER
        power = rounded - _ROUNDER
        rest = value - power * _LN2_HIGH - power * _LN2_LOW
        series = 0.0
        for coefficient in _EXP:
            series = series * rest + coefficient
        x[i] = series * _float((_bits(rounded) + 1023) << 52)


@_in_order
def take_logs(x: np.ndarray) -> None:
    """x (n,) ← log(x), for positive, finite, normal numbers.

    With x = 2^k m and r = (m − 1)/(m + 1), log x = k log 2 + 2 (r + r³/3 + r⁵/5 + …).
    """
    for i in range(x.size):
        shifted = _bits(x[i]) + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
        power = _float((shifted >> 52) | 0x4330000000000000) - (2.0**52 + 1023)
        mantissa = _float((shifted & 0xFFFFFFFFFFFFF) + 0x3FE6A09E667F3BCD)  # from √½ to √2
        ratio = (mantissa - 1) / (mantissa + 1)
        series = 0.0
        for coefficient in _LOG:
            series = series * (ratio * ratio) + coefficient
        x[i] = power * _LN2_HIGH + (series * ratio + power * _LN2_LOW)


@inner
def digamma(x: float) -> float:
    """ψ(x) for x > 0: ψ(x) = ψ(x + 1) − 1/x up to 12, and then the asymptotic series."""
    total = 0.0
    while x < 12:
        total -= 1 / x
        x += 1
    r = 1 / (x * x)
    return total + math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))


@inner
def zeros(n: int) -> np.ndarray:
    """One compiled allocator for every shape: numba would compile `np.zeros` anew for each."""
    out = np.empty(n)
    for i in range(n):
        out[i] = 0.0
    return out


@inner
def matrix(rows: int, columns: int) -> np.ndarray:
    """Zeros (rows, columns)."""
    return shaped(zeros(rows * columns), rows, columns)


@inner
def aligned(rows: int, columns: int) -> np.ndarray:
    """An empty (rows, columns) that begins a line of the cache, so that no vector register straddles two."""
    room = np.empty(rows * columns + LINE)
    return shaped(room[-np.int64(room.ctypes.data >> 3) % LINE :], rows, columns)


@inner
def flat(a: np.ndarray) -> np.ndarray:
    """A contiguous matrix as a vector. numba's `ravel` would ask a C function whether it must copy."""
    return shaped(a, 1, a.size)[0]


@inner
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """target (n,) ← the first n of source."""
    for i in range(target.size):
        target[i] = source[i]


@inner
def add_scaled(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """target (n,) += factor × the first n of source."""
    for i in range(target.size):
        target[i] += factor * source[i]


@inner
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Σ_i a_i b_i over the length of the vector a."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@inner
def total(a: np.ndarray) -> float:
    """Σ_i a_i of a vector."""
    result = 0.0
    for i in range(a.size):
        result += a[i]
    return result


@inner
def normalize_logs(logs: np.ndarray) -> None:
    """logs (n,) −= log Σ exp(logs), so that their exponentials sum to one."""
    top = -np.inf
    mass = 0.0
    for value in logs:
        top = max(top, value)
    for value in logs:
        mass += math.exp(value - top)
    shift = top + math.log(mass)
    for i in range(logs.size):
        logs[i] -= shift


@inner
def transposed(a: np.ndarray) -> np.ndarray:
    """a' as a contiguous copy."""
    out = np.empty((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@inner
def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a b, for a (n, k) and b (k, m)."""
    out = np.empty((a.shape[0], b.shape[1]))
    multiply(a, b, out)
    return out


@inner
def multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out ← a b. The loops skip trailing zeros in a's rows, so a triangular `a` costs half."""
    out[:] = 0.0
    if a.shape[1] >= BLAS_FROM:
        add_product(out, a, b, False)
        return
    for i in range(a.shape[0]):
        j = 0
        stop = a.shape[1]
        while stop > 0 and a[i, stop - 1] == 0:
            stop -= 1
        while j + 3 <= stop:
            a0 = a[i, j]
            a1 = a[i, j + 1]
            a2 = a[i, j + 2]
            for k in range(b.shape[1]):
                out[i, k] += a0 * b[j, k] + a1 * b[j + 1, k] + a2 * b[j + 2, k]
            j += 3
        for rest in range(j, stop):
            a0 = a[i, rest]
            for k in range(b.shape[1]):
                out[i, k] += a0 * b[rest, k]


@inner
def add_gram(target: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """target (p, p) += a b', for a and b (p, m) whose product is known to be symmetric."""
    p, m = a.shape
    if p >= BLAS_FROM and not p < min(m, GRAM_BLAS_FROM):
        add_product(target, a, b, True)
        return
    for i in range(0, p, 2):  # Two by two, so that each load serves two sums.
        i1 = min(i + 1, p - 1)
        for j in range(0, i + 1, 2):
            j1 = min(j + 1, p - 1)
            s00 = s01 = s10 = s11 = 0.0
            for k in range(m):
                s00 += a[i, k] * b[j, k]
                s01 += a[i, k] * b[j1, k]
                s10 += a[i1, k] * b[j, k]
                s11 += a[i1, k] * b[j1, k]
            target[i, j] += s00
            if j < i:
                target[i, j1] += s01
            if i1 > i:
                target[i1, j] += s10
                target[i1, j1] += s11
    for i in range(p):
        for j in range(i):
            target[j, i] = target[i, j]


@inner
def cholesky(a: np.ndarray, n: int) -> float:
    """Replace the lower triangle of a[:n, :n] by its Cholesky factor. Returns log|a|: NaN unless a is positive."""
    log_det, running = 0.0, 1.0
    for j in range(n):
        pivot = a[j, j]
        for k in range(j):
            pivot -= a[j, k] * a[j, k]
        pivot = pivot if pivot > 0 else np.nan
        running *= pivot
        if not 1e-100 < running < 1e100:
            log_det += math.log(running)
            running = 1.0
        a[j, j] = math.sqrt(pivot)
        for i in range(j + 1, n):
            value = a[i, j]
            for k in range(j):
                value -= a[i, k] * a[j, k]
            a[i, j] = value / a[j, j]
    return log_det + math.log(running)


@inner
def solve(factor: np.ndarray, b: np.ndarray, n: int) -> None:
    """b[:n] ← (L L')⁻¹ b[:n], for the factor L left by `cholesky`."""
    for i in range(n):
        value = b[i]
        for k in range(i):
            value -= factor[i, k] * b[k]
        b[i] = value / factor[i, i]
    for i in range(n - 1, -1, -1):
        value = b[i] / factor[i, i]
        b[i] = value
        for k in range(i):
            b[k] -= factor[i, k] * value


@inner
def lower_inverse(factor: np.ndarray) -> np.ndarray:
    """L⁻¹ (n, n) for the lower triangle L of `factor`, by forward substitution."""
    n = len(factor)
    out = matrix(n, n)
    for i in range(n):
        out[i, i] = 1 / factor[i, i]
        for j in range(i):
            multiple = factor[i, j] * out[i, i]
            for k in range(j + 1):
                out[i, k] -= multiple * out[j, k]
    return out


@inner
def invert(a: np.ndarray) -> float:
    """a (n, n) ← a⁻¹ = (L⁻¹)' L⁻¹ for a symmetric positive a = LL'. Returns the old log|a|, as `cholesky` does."""
    log_det = cholesky(a, len(a))
    root = transposed(lower_inverse(a))
    a[:] = 0.0
    add_gram(a, root, root)
    return log_det
