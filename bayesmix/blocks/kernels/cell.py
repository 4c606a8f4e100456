"""One normal distribution on the rows of a tile, with missing cells integrated out.

A precision matrix is a flat row: p numbers if it is diagonal, and p² otherwise.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmix._jit import inner
from bayesmix._numerics import LOG_2PI, add_gram, cholesky, matrix, product, solve, total, zeros

NEGLIGIBLE = 1e-18  # A responsibility that cannot change a sum


class Moments(NamedTuple):
    """Sums about the current means, so that no variance is ever a difference of large numbers."""

    count: np.ndarray  # type: ignore[assignment]  # (cells,) Σ z
    mass: np.ndarray  # (cells,) Σ z u, with u the row's weight under a t distribution
    first: np.ndarray  # (cells, p) Σ z u d
    second: np.ndarray  # (scales, p or p²) Σ z u d d', with the conditional covariance of missing cells


@inner
def moments(stats: np.ndarray, cells: int, p: int, scales: int, size: int) -> Moments:
    a = cells * (2 + p)
    first, second = stats[2 * cells : a].reshape(cells, p), stats[a : a + scales * size].reshape(scales, size)
    return Moments(stats[:cells], stats[cells : 2 * cells], first, second)


@inner
def deviations(x: np.ndarray, mean: np.ndarray) -> np.ndarray:
    d = np.empty(x.shape)
    for j in range(len(x)):
        centre = mean[j]
        for i in range(x.shape[1]):
            d[j, i] = x[j, i] - centre
    return d


@inner
def columns_at(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    out = np.empty((len(x), rows.size))
    for j in range(len(x)):
        for i in range(rows.size):
            out[j, i] = x[j, np.uint64(rows[i])]
    return out


@inner
def values_at(z: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return columns_at(z.reshape(1, z.size), rows)[0]


@inner
def relevant(z: np.ndarray) -> np.ndarray:
    """The rows that a component has any share in. With many columns, that is few but its own."""
    rows, n = np.empty(z.size, np.int64), 0
    for i in range(z.size):
        rows[n] = i
        n += z[i] > NEGLIGIBLE
    return rows[:n]


@inner
def _fill(d: np.ndarray, precision: np.ndarray, z: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Put conditional means in d's missing cells M, and add z times their covariance (Σ⁻¹)_MM⁻¹ to the scatter.

    Returns each row's log|(Σ⁻¹)_MM|, which added to log|Σ| is the log determinant of the observed part.
    """
    p, m = d.shape
    log_det, holes, block, pull = zeros(m), np.empty(p, np.int64), matrix(p, p), zeros(p)
    for i in range(m):
        n = 0
        for j in range(p):
            if math.isnan(d[j, i]):
                holes[n], d[j, i] = j, 0.0
                n += 1
        if n == 0:
            continue
        for a in range(n):
            pull[a] = 0.0
            for j in range(p):
                pull[a] -= precision[holes[a] * p + j] * d[j, i]
            for b in range(a + 1):
                block[a, b] = precision[holes[a] * p + holes[b]]
        log_det[i] = cholesky(block, n)
        solve(block, pull, n)
        for a in range(n):
            d[holes[a], i] = pull[a]
        for a in range(n if z.size else 0):
            for b in range(n):
                pull[b] = z[i] * (a == b)
            solve(block, pull, n)
            for b in range(n):
                scatter[holes[a] * p + holes[b]] += pull[b]
    return log_det


@inner
def distances(
    x: np.ndarray,
    complete: bool,
    mean: np.ndarray,
    root: np.ndarray,
    precision: np.ndarray,
    log_det: float,
    out: np.ndarray,
) -> np.ndarray:
    """Each row's squared Mahalanobis distance over its observed cells. Adds the log normalising constant to `out`."""
    p, m = x.shape
    distance, constant = zeros(m), -0.5 * (log_det + p * LOG_2PI)
    for i in range(m):
        out[i] += constant
    if precision.size == p:
        for j in range(p):
            centre, weight = mean[j], precision[j]
            for i in range(m):
                e = x[j, i] - centre
                distance[i] += weight * e * e if e == e else 0.0
    else:
        d = deviations(x, mean)
        if not complete:
            gained = _fill(d, precision, distance[:0], distance[:0])
            for i in range(m):
                out[i] -= 0.5 * gained[i]
        white = product(root.reshape(p, p), d)
        for j in range(p):
            for i in range(m):
                distance[i] += white[j, i] * white[j, i]
    for j in range(0 if complete else p):
        refund = 0.5 * (LOG_2PI - math.log(precision[j]) if precision.size == p else LOG_2PI)
        for i in range(m):
            out[i] += refund if math.isnan(x[j, i]) else 0.0
    return distance


@inner
def add_moments(
    x: np.ndarray,
    complete: bool,
    mean: np.ndarray,
    precision: np.ndarray,
    z: np.ndarray,
    zu: np.ndarray,
    sums: Moments,
    cell: int,
    k: int,
) -> None:
    p, first, second = len(x), sums.first[cell], sums.second[k]
    sums.count[cell] += total(z)
    sums.mass[cell] += total(zu)
    if precision.size == p:
        for j in range(p):
            centre, linear, square = mean[j], 0.0, 0.0
            for i in range(z.size):
                e = x[j, i] - centre
                e = e if e == e else 0.0
                linear += zu[i] * e
                square += zu[i] * e * e
            for i in range(0 if complete else z.size):
                square += z[i] / precision[j] if math.isnan(x[j, i]) else 0.0
            first[j] += linear
            second[j] += square
        return
    rows = relevant(z)
    if rows.size == 0:
        return
    if rows.size * (p + 6) < z.size * p:  # Gathering the rows pays only if it skips enough of them.
        x, z, zu = columns_at(x, rows), values_at(z, rows), values_at(zu, rows)
    d, weighted = deviations(x, mean), np.empty(x.shape)
    if not complete:
        _fill(d, precision, z, second)
    for j in range(p):
        linear = 0.0
        for i in range(z.size):
            value = weighted[j, i] = zu[i] * d[j, i]
            linear += value
        first[j] += linear
    add_gram(second.reshape(p, p), weighted, d)


@inner
def mean_gradient(
    sums: Moments, cell: int, mean: np.ndarray, precision: np.ndarray, shrinkage: np.ndarray
) -> np.ndarray:
    p = mean.size
    gradient = zeros(p)
    for i in range(p):
        gradient[i] = -shrinkage[i] * mean[i]
        if precision.size == p:
            gradient[i] += precision[i] * sums.first[cell, i]
        else:
            for j in range(p):
                gradient[i] += precision[i * p + j] * sums.first[cell, j]
    return gradient


@inner
def mean_curvature(mass: float, precision: np.ndarray, shrinkage: np.ndarray) -> np.ndarray:
    p = shrinkage.size
    curvature = matrix(p, p)
    for i in range(p):
        for j in range(0 if precision.size == p else p):
            curvature[i, j] = mass * precision[i * p + j]
        curvature[i, i] += shrinkage[i] + (mass * precision[i] if precision.size == p else 0.0)
    return curvature


@inner
def mean_step(
    sums: Moments, cell: int, mean: np.ndarray, precision: np.ndarray, shrinkage: np.ndarray, cold: bool
) -> np.ndarray:
    """The move to the best free mean, given the current covariance and a normal prior about zero."""
    p, mass = mean.size, sums.mass[cell]
    if cold or shrinkage[0] == 0:
        step = zeros(p)
        for j in range(p):
            step[j] = sums.first[cell, j] / (mass + 1e-300)
        return step
    step = mean_gradient(sums, cell, mean, precision, shrinkage)
    if precision.size == p:
        for j in range(p):
            step[j] /= mass * precision[j] + shrinkage[j]
    else:
        curvature = mean_curvature(mass, precision, shrinkage)
        cholesky(curvature, p)
        solve(curvature, step, p)
    return step


@inner
def move_mean(sums: Moments, cell: int, k: int, mean: np.ndarray, step: np.ndarray) -> None:
    """Move the mean, and take the scatter about the new one."""
    p, mass = mean.size, sums.mass[cell]
    for i in range(p):
        mean[i] += step[i]
        left = mass * step[i] - sums.first[cell, i]
        if sums.second.shape[1] == p:
            sums.second[k, i] += step[i] * (left - sums.first[cell, i])
        else:
            for j in range(p):
                sums.second[k, i * p + j] += left * step[j] - step[i] * sums.first[cell, j]


@inner
def log_priors(mean: np.ndarray, shrinkage: np.ndarray) -> float:
    """Of independent normals about zero, without the constant."""
    result = 0.0
    for cell in range(len(mean)):
        for j in range(shrinkage.size):
            result -= 0.5 * shrinkage[j] * mean[cell, j] ** 2
    return result
