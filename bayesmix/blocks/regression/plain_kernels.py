"""A linear regression times a normal distribution with a full covariance on its covariates (Gershenfeld 1997).

As in `kernels`, the two are one normal distribution on (x, y). theta is the response's means (G,), the slopes (G, p),
the log residual variances, and then the covariates' part, which is a normal block's.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.blocks.normal.cell import Moments, add_moments, distances, moments, room_for
from bayesmix.blocks.normal.kernels import NormalSpec, prepare_normal, prepared, view
from bayesmix.blocks.normal.means import log_priors, mean_gradient, update_means
from bayesmix.compiled.jit import inner, jit
from bayesmix.compiled.native import Box, Kernels, Tile
from bayesmix.compiled.numerics import (
    add_gram,
    add_scaled,
    assign,
    cholesky,
    dot,
    matrix,
    shaped,
    solve,
    total,
    transposed,
    zeros,
)
from bayesmix.covariances.full import score_scale, update_scale
from bayesmix.covariances.variances import Scale, add_prior, prepare_diagonal, score_variances, update_variances


class PlainSpec(NamedTuple):
    normal: NormalSpec
    residual: Scale
    shrinkage: np.ndarray  # (p + 1,) prior precision of the means
    slope_shrinkage: np.ndarray  # (p,)


class View(NamedTuple):
    response_mean: np.ndarray  # (G, 1)
    slope: np.ndarray  # (G, p) b
    log_residual: np.ndarray  # (G or 1, 1) log σ²
    normal: np.ndarray  # the rest of theta


class Ready(NamedTuple):
    mean: np.ndarray  # (G, p + 1) of the covariates, then the response
    root: np.ndarray  # (G, (p + 1)²)
    precision: np.ndarray  # (G, (p + 1)²) root' root
    residual_precision: np.ndarray  # (G or 1, 1) 1 / σ²
    extra: np.ndarray  # (1,) the prior's squared residuals
    normal: np.ndarray  # the rest of the cache


@inner
def by_name(spec: PlainSpec, theta: np.ndarray) -> View:
    """theta, or a gradient, by name."""
    g = spec.normal.scale_of.size
    p = spec.slope_shrinkage.size
    k = spec.residual.basis_of.size
    end = g * (p + 1)
    return View(
        shaped(theta[:g], g, 1), shaped(theta[g:end], g, p), shaped(theta[end : end + k], k, 1), theta[end + k :]
    )


@inner
def ready_of(spec: PlainSpec, cache: np.ndarray) -> Ready:
    """The cache by name."""
    g = spec.normal.scale_of.size
    width = spec.shrinkage.size
    k = spec.residual.basis_of.size
    mean = shaped(cache[: g * width], g, width)
    matrices = shaped(cache[g * width :], 2 * g, width * width)
    rest = cache[mean.size + matrices.size :]
    return Ready(mean, matrices[:g], matrices[g:], shaped(rest[:k], k, 1), rest[k : k + 1], rest[k + 1 :])


@inner
def sums_of(spec: PlainSpec, stats: np.ndarray) -> Moments:
    """The statistics by name: the moments of (x, y), with a full scatter W for each component."""
    g = spec.normal.scale_of.size
    width = spec.shrinkage.size
    return moments(stats, g, width, g, width * width)


@jit
def prepare(box: Box, theta: np.ndarray, cache: np.ndarray) -> float:
    """Fill the cache. Returns the log prior.

    If the covariates' precision has the lower triangular root R, that of (x, y) has [[R, 0], [−b'/σ, 1/σ]].
    """
    spec = box.spec
    params = by_name(spec, theta)
    ready = ready_of(spec, cache)
    p = spec.slope_shrinkage.size
    log_prior = prepare_normal(spec.normal, params.normal, ready.normal)
    log_prior += prepare_diagonal(spec.residual, params.log_residual, ready.residual_precision, ready.extra)
    covariates = view(spec.normal, params.normal)
    roots = prepared(spec.normal, ready.normal)[0]
    for g in range(len(params.slope)):
        k = spec.normal.scale_of[g]
        assign(ready.mean[g, :p], covariates.mean[g])
        ready.mean[g, p] = params.response_mean[g, 0]
        root = shaped(ready.root[g], p + 1, p + 1)
        root[p, p] = math.exp(-0.5 * params.log_residual[g % len(params.log_residual), 0])
        for j in range(p):
            assign(root[j, :p], roots[k, j * p :])
            root[j, p] = 0.0
            root[p, j] = -params.slope[g, j] * root[p, p]
        if p == 1:  # The normal block keeps no root for a single column.
            root[0, 0] = math.exp(-0.5 * covariates.log_variance[k, 0])
        ready.precision[g] = 0.0
        add_gram(shaped(ready.precision[g], p + 1, p + 1), transposed(root), transposed(root))
    log_prior += log_priors(params.response_mean, spec.shrinkage[p:])
    return log_prior + log_priors(params.slope, spec.slope_shrinkage)


@jit
def log_density(box: Box, theta: np.ndarray, cache: np.ndarray, tile: Tile, out: np.ndarray) -> None:
    """out[g, i] += log N(x_i | g) + log N(y_i | x_i, g), as one normal density with log |Σ| = log |Σ_x| + log σ²."""
    spec = box.spec
    params = by_name(spec, theta)
    ready = ready_of(spec, cache)
    log_variance = view(spec.normal, params.normal).log_variance
    room = room_for(tile.x)
    for g in range(len(out)):
        log_det = total(log_variance[spec.normal.scale_of[g]]) + params.log_residual[g % len(params.log_residual), 0]
        distances(tile.x, tile.complete, ready.mean[g], ready.root[g], ready.precision[g], log_det, out[g], room)
        add_scaled(out[g], -0.5, room[0])


@jit
def accumulate(box: Box, theta: np.ndarray, cache: np.ndarray, tile: Tile, z: np.ndarray, stats: np.ndarray) -> None:
    """Add each component's moments of (x, y) under z (G, rows)."""
    ready = ready_of(box.spec, cache)
    sums = sums_of(box.spec, stats)
    room = room_for(tile.x)
    for g in range(len(z)):
        add_moments(tile.x, tile.complete, ready.mean[g], ready.precision[g], z[g], z[g], sums, g, g, room)


@inner
def _residuals(spec: PlainSpec, ready: Ready, sums: Moments, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each distinct σ², its rows (K,) and squared residuals W_yy − 2 b'W_xy + b'W_xx b (K, 1), and the prior's."""
    n_components, p = slope.shape
    n_variances = len(ready.residual_precision)
    rows = zeros(n_variances)
    spread = matrix(n_variances, 1)
    for g in range(n_components):
        scatter = shaped(sums.second[g], p + 1, p + 1)
        rows[g % n_variances] += sums.count[g]
        spread[g % n_variances, 0] += scatter[p, p]
        for j in range(p):
            spread[g % n_variances, 0] += slope[g, j] * (dot(scatter[j, :p], slope[g]) - 2 * scatter[p, j])
    add_prior(spec.residual, ready.extra, rows, spread, False)
    return rows, spread


@inner
def _covariates(spec: PlainSpec, ready: Ready, sums: Moments, cold: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each distinct covariance of the covariates, its rows (K,) and its scatter W_xx (K, p²), with the prior's."""
    p = spec.slope_shrinkage.size
    rows = zeros(spec.normal.scale.basis_of.size)
    scatter = matrix(rows.size, p * p)
    for g in range(spec.normal.scale_of.size):
        k = spec.normal.scale_of[g]
        rows[k] += sums.count[g]
        for i in range(p):
            for j in range(p):
                scatter[k, i * p + j] += sums.second[g, i * (p + 1) + j]
    add_prior(spec.normal.scale, prepared(spec.normal, ready.normal)[2], rows, scatter, cold)
    return rows, scatter


@jit
def maximize(box: Box, theta: np.ndarray, cache: np.ndarray, stats: np.ndarray, new: np.ndarray, cold: bool) -> None:
    """The means; the slopes b = (W_xx + σ² diag(shrinkage))⁻¹ W_xy; then σ² and the covariates' covariance."""
    spec = box.spec
    params = by_name(spec, new)
    covariates = view(spec.normal, params.normal)
    ready = ready_of(spec, cache)
    sums = sums_of(spec, stats)
    p = spec.slope_shrinkage.size
    means = matrix(len(params.slope), p + 1)
    assign(means.ravel(), ready.mean.ravel())
    update_means(sums, means, np.arange(len(means)), ready.precision, spec.shrinkage, cold)
    for g in range(len(means)):
        assign(covariates.mean[g], means[g])
        params.response_mean[g, 0] = means[g, p]
        system = matrix(p, p)
        for j in range(p):
            assign(system[j], sums.second[g, j * (p + 1) :])
            system[j, j] += spec.slope_shrinkage[j] / ready.residual_precision[g % len(params.log_residual), 0]
        assign(params.slope[g], sums.second[g, p * (p + 1) :])
        cholesky(system, p)
        solve(system, params.slope[g], p)
    rows, spread = _residuals(spec, ready, sums, params.slope)
    update_variances(spec.residual, rows, spread, params.log_residual)
    rows, scatter = _covariates(spec, ready, sums, cold)
    update_scale(spec.normal.scale, rows, scatter, covariates.log_variance, covariates.basis, cold)


@jit
def score(box: Box, theta: np.ndarray, cache: np.ndarray, stats: np.ndarray, gradient: np.ndarray) -> None:
    """The gradient, in which ∂/∂b = (W_xy − W_xx b) / σ² − shrinkage b."""
    spec = box.spec
    params = by_name(spec, theta)
    d_params = by_name(spec, gradient)
    own = view(spec.normal, params.normal)
    d_own = view(spec.normal, d_params.normal)
    ready = ready_of(spec, cache)
    sums = sums_of(spec, stats)
    p = spec.slope_shrinkage.size
    d_mean = zeros(p + 1)
    for g in range(len(params.slope)):
        mean_gradient(sums, g, ready.mean[g], ready.precision[g], spec.shrinkage, d_mean)
        assign(d_own.mean[g], d_mean)
        d_params.response_mean[g, 0] = d_mean[p]
        joint = shaped(sums.second[g], p + 1, p + 1)
        weight = ready.residual_precision[g % len(params.log_residual), 0]
        for j in range(p):
            unexplained = joint[p, j] - dot(joint[j, :p], params.slope[g])
            d_params.slope[g, j] = weight * unexplained - spec.slope_shrinkage[j] * params.slope[g, j]
    rows, spread = _residuals(spec, ready, sums, params.slope)
    score_variances(rows, spread, params.log_residual, d_params.log_residual)
    rows, scatter = _covariates(spec, ready, sums, False)
    score_scale(spec.normal.scale, rows, scatter, own.log_variance, own.basis, d_own.log_variance, d_own.basis)


KERNELS = Kernels(prepare, log_density, accumulate, maximize, score)
