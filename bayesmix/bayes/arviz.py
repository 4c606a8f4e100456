"""All that the package takes from ArviZ, whose containers differ between versions 0.23 and 1."""

import warnings
from typing import Any

import numpy as np


def inference_data(groups: dict[str, Any]) -> Any:
    """An xarray DataTree for ArviZ 1, or else an InferenceData."""
    import xarray as xr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def _statistics() -> Any:
    from arviz_stats.base import array_stats

    return array_stats


def mixing(draws: np.ndarray, *, tails: bool = True) -> np.ndarray:
    """Rank-normalised R-hat, bulk ESS and tail ESS of draws (quantities, chains, draws); NaN for constants."""
    result = np.full((3, len(draws)), np.nan)
    varying = np.ptp(draws, axis=(1, 2)) > 1e-12 * np.abs(draws).max(axis=(1, 2))
    if varying.any() and draws.shape[2] >= 8:
        own = draws[varying]
        # One chain is compared with itself, half against half.
        halves = own if own.shape[1] > 1 else own[:, 0, : own.shape[2] // 2 * 2].reshape(len(own), 2, -1)
        stats = _statistics()
        result[:2, varying] = stats.rhat(halves), stats.ess(own, method="bulk")
        if tails:
            result[2, varying] = stats.ess(own, method="tail", prob=0.05)
    return result


def smooth(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed, normalised log weights for each row of log importance ratios (rows, draws), and its k."""
    n, draws = log_ratios.shape
    if draws < 25:
        raise ValueError(f"importance sampling needs at least 25 draws, not {draws}")
    log_ratios = np.maximum(log_ratios - log_ratios.max(axis=1, keepdims=True), -700)
    varying, k = np.quantile(log_ratios, 1 - 4 / draws, axis=1) < -1e-9, np.zeros(n)
    weights = log_ratios - np.log(np.exp(log_ratios).sum(axis=1, keepdims=True))
    if varying.any():
        with np.errstate(all="ignore"):
            weights[varying], k[varying] = _statistics().psislw(-log_ratios[varying])  # It takes log-likelihoods.
    return weights, np.nan_to_num(k, nan=np.inf, posinf=np.inf)
