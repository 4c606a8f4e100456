"""A linear regression times a factor analyser on its covariates (Subedi, Punzo, Ingrassia and McNicholas 2013).

Together they are one normal distribution on (x, y), which is what lets any cell be missing. theta is its means
(G, p + 1), the slopes (G, p), the log residual variances, then `covariances.factor`'s part.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.blocks.normal.cell import Moments, add_moments, distances, moments, room_for
from bayesmix.blocks.normal.means import log_priors, mean_gradient, update_means
from bayesmix.compiled.jit import inner, jit
from bayesmix.compiled.native import Box, Kernels, Tile
from bayesmix.compiled.numerics import (
    add_gram,
    add_scaled,
    assign,
    cholesky,
    dot,
    lower_inverse,
    matrix,
    product,
    shaped,
    solve,
    transposed,
    zeros,
)
from bayesmix.covariances.factor import Factors, prepare_factors, prepared, score_factors, split, update_factors
from bayesmix.covariances.variances import Scale, add_prior, prepare_diagonal, score_variances, update_variances


class RegressionSpec(NamedTuple):
    factors: Factors
    residual: Scale
    shrinkage: np.ndarray  # (p + 1,) prior precision of the means
    slope_shrinkage: np.ndarray  # (p,)


class View(NamedTuple):
    mean: np.ndarray  # (G, p + 1) of the covariates, then the response
    slope: np.ndarray  # (G, p) b
    log_variance: np.ndarray  # (G or 1, 1) log σ²
    factors: np.ndarray  # the rest of theta


class Ready(NamedTuple):
    root: np.ndarray  # (G, (p + 1)²)
    precision: np.ndarray  # (G, (p + 1)²) root' root
    residual_precision: np.ndarray  # (G or 1, 1) 1 / σ²
    extra: np.ndarray  # (1,) the prior's squared residuals
    factors: np.ndarray  # the rest of the cache


@inner
def _view(spec: RegressionSpec, theta: np.ndarray) -> View:
    """theta, or a gradient, by name."""
    g = spec.factors.n_components
    p = spec.slope_shrinkage.size
    k = spec.residual.basis_of.size
    mean_end, slope_end = g * (p + 1), g * (2 * p + 1)
    mean = shaped(theta[:mean_end], g, p + 1)
    slope = shaped(theta[mean_end:slope_end], g, p)
    log_variance = shaped(theta[slope_end : slope_end + k], k, 1)
    return View(mean, slope, log_variance, theta[slope_end + k :])


@inner
def _ready(spec: RegressionSpec, cache: np.ndarray) -> Ready:
    """The cache by name."""
    g = spec.factors.n_components
    size = spec.shrinkage.size**2
    k = spec.residual.basis_of.size
    root = shaped(cache[: g * size], g, size)
    precision = shaped(cache[g * size : 2 * g * size], g, size)
    rest = cache[2 * g * size :]
    return Ready(root, precision, shaped(rest[:k], k, 1), rest[k : k + 1], rest[k + 1 :])


@inner
def _sums(spec: RegressionSpec, stats: np.ndarray) -> Moments:
    """The statistics by name: the moments of (x, y), with a full scatter W for each component."""
    g, p = spec.factors.n_components, spec.shrinkage.size
    return moments(stats, g, p, g, p * p)


@jit
def prepare(box: Box, theta: np.ndarray, cache: np.ndarray) -> float:
    """Fill the cache. Returns the log prior.

    With ΛΛ' + Ψ = LL', the precision of (x, y) has the lower triangular root [[L⁻¹, 0], [−b'/σ, 1/σ]].
    """
    spec = box.spec
    params = _view(spec, theta)
    ready = _ready(spec, cache)
    p = spec.slope_shrinkage.size
    log_prior = prepare_factors(spec.factors, params.factors, ready.factors) + log_priors(params.mean, spec.shrinkage)
    log_prior += prepare_diagonal(spec.residual, params.log_variance, ready.residual_precision, ready.extra)
    log_noise, loadings = split(spec.factors, params.factors)
    for g in range(len(params.mean)):
        covariance = matrix(p, p)
        columns = transposed(loadings[g % len(loadings)])
        add_gram(covariance, columns, columns)
        for j in range(p):
            covariance[j, j] += math.exp(log_noise[g % len(log_noise), j])
        cholesky(covariance, p)
        inverse = lower_inverse(covariance)
        root = shaped(ready.root[g], p + 1, p + 1)
        root[p, p] = math.exp(-0.5 * params.log_variance[g % len(params.log_variance), 0])
        for j in range(p):
            assign(root[j, :p], inverse[j])
            root[j, p] = 0.0
            root[p, j] = -params.slope[g, j] * root[p, p]
        ready.precision[g] = 0.0
        add_gram(shaped(ready.precision[g], p + 1, p + 1), transposed(root), transposed(root))
    return log_prior + log_priors(params.slope, spec.slope_shrinkage)


@jit
def log_density(box: Box, theta: np.ndarray, cache: np.ndarray, tile: Tile, out: np.ndarray) -> None:
    """out[g, i] += log N(x_i | g) + log N(y_i | x_i, g), as one normal density with log |Σ| = log |Σ_x| + log σ²."""
    spec = box.spec
    params = _view(spec, theta)
    ready = _ready(spec, cache)
    room = room_for(tile.x)
    for g in range(len(out)):
        log_variance = params.log_variance[g % len(params.log_variance), 0]
        log_det = prepared(spec.factors, ready.factors).log_det[g] + log_variance
        distances(tile.x, tile.complete, params.mean[g], ready.root[g], ready.precision[g], log_det, out[g], room)
        add_scaled(out[g], -0.5, room[0])


@jit
def accumulate(box: Box, theta: np.ndarray, cache: np.ndarray, tile: Tile, z: np.ndarray, stats: np.ndarray) -> None:
    """Add each component's moments of (x, y) under z (G, rows)."""
    spec = box.spec
    mean = _view(spec, theta).mean
    precision = _ready(spec, cache).precision
    sums = _sums(spec, stats)
    room = room_for(tile.x)
    for g in range(len(z)):
        add_moments(tile.x, tile.complete, mean[g], precision[g], z[g], z[g], sums, g, g, room)


@inner
def _regression(sums: Moments, g: int) -> tuple[np.ndarray, np.ndarray]:
    """Copies of the covariates' scatter W_xx (p, p), and of their cross-products W_xy (p,) with the response."""
    p = sums.first.shape[1] - 1
    scatter = matrix(p + 1, p)
    for i in range(p + 1):
        assign(scatter[i], sums.second[g, i * (p + 1) :])
    return scatter[:p], scatter[p]


@inner
def _reduce(spec: RegressionSpec, ready: Ready, sums: Moments, slope: np.ndarray) -> tuple[np.ndarray, ...]:
    """The statistics of the residual variances, with their prior, and of the factor analyser.

    For each distinct σ², its rows (K,) and its squared residuals W_yy − 2 b'W_xy + b'W_xx b (K, 1).
    Then the diagonal of W_xx (G, p), and βW_xx (G, q, p).
    """
    n_components, p = slope.shape
    n_variances = len(ready.residual_precision)
    rows = zeros(n_variances)
    spread = matrix(n_variances, 1)
    diagonal = matrix(n_components, p)
    beta = prepared(spec.factors, ready.factors).beta
    cross = np.empty(beta.shape)
    for g in range(n_components):
        scatter, response = _regression(sums, g)
        rows[g % n_variances] += sums.count[g]
        spread[g % n_variances, 0] += sums.second[g, -1]
        for j in range(p):
            spread[g % n_variances, 0] += slope[g, j] * (dot(scatter[j], slope[g]) - 2 * response[j])
            diagonal[g, j] = scatter[j, j]
        assign(cross[g].ravel(), product(beta[g], scatter).ravel())
    add_prior(spec.residual, ready.extra, rows, spread, False)
    return rows, spread, diagonal, cross


@jit
def maximize(box: Box, theta: np.ndarray, cache: np.ndarray, stats: np.ndarray, new: np.ndarray, cold: bool) -> None:
    """The means; the slopes b = (W_xx + σ² diag(shrinkage))⁻¹ W_xy; then σ², Λ and Ψ."""
    spec = box.spec
    params = _view(spec, new)
    ready = _ready(spec, cache)
    sums = _sums(spec, stats)
    p = spec.slope_shrinkage.size
    update_means(sums, params.mean, np.arange(len(params.mean)), ready.precision, spec.shrinkage, cold)
    for g in range(len(params.mean)):
        scatter, response = _regression(sums, g)
        for j in range(p):
            scatter[j, j] += spec.slope_shrinkage[j] / ready.residual_precision[g % len(params.log_variance), 0]
        cholesky(scatter, p)
        solve(scatter, response, p)
        assign(params.slope[g], response)
    rows, spread, diagonal, cross = _reduce(spec, ready, sums, params.slope)
    update_variances(spec.residual, rows, spread, params.log_variance)
    update_factors(spec.factors, ready.factors, sums.count, diagonal, cross, params.factors)


@jit
def score(box: Box, theta: np.ndarray, cache: np.ndarray, stats: np.ndarray, gradient: np.ndarray) -> None:
    """The gradient, in which ∂/∂b = (W_xy − W_xx b) / σ² − shrinkage b."""
    spec = box.spec
    params = _view(spec, theta)
    d_params = _view(spec, gradient)
    ready = _ready(spec, cache)
    sums = _sums(spec, stats)
    for g in range(len(params.mean)):
        mean_gradient(sums, g, params.mean[g], ready.precision[g], spec.shrinkage, d_params.mean[g])
        scatter, response = _regression(sums, g)
        weight = ready.residual_precision[g % len(params.log_variance), 0]
        for j in range(response.size):
            unexplained = response[j] - dot(scatter[j], params.slope[g])
            d_params.slope[g, j] = weight * unexplained - spec.slope_shrinkage[j] * params.slope[g, j]
    rows, spread, diagonal, cross = _reduce(spec, ready, sums, params.slope)
    score_variances(rows, spread, params.log_variance, d_params.log_variance)
    score_factors(spec.factors, params.factors, ready.factors, sums.count, diagonal, cross, d_params.factors)


KERNELS = Kernels(prepare, log_density, accumulate, maximize, score)
