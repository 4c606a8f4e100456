"""Checks of a fit's independence assumptions: associations within clusters, and fit to a contingency table."""

from collections.abc import Hashable
from itertools import combinations

import numpy as np
import pandas as pd

from bayesmix._support import limits
from bayesmix.data.columns import level_codes, numbers
from bayesmix.data.inputs import UNKNOWN
from bayesmix.estimates.estimate import Estimate


def associations(estimate: Estimate, component: Hashable = None) -> pd.DataFrame:
    """For each pair, the likelihood-ratio statistic of independence within components, given the memberships.

    `strength` is the correlation, correlation ratio or Cramér's V, as a root mean square over components.
    `bic_gain` = statistic - df log n estimates what joining the pair would add to BIC.
    With a `component`, all of these are that one's terms alone.
    """
    engine, table = estimate.engine, estimate.table
    if table.roles.response is not None:
        raise ValueError("associations needs several modelled columns, and a RegressionMixture has only its response")
    limits.refuse_above(limits.ASSOCIATION_COLUMNS, len(table.columns), "columns to pair up", "Use FactorMixture.")
    part = table.whole("associations")
    z = estimate.memberships(part)[:, : engine.n_components] * part.weight[:, None]
    if component is not None:
        z = z[:, engine.members(component)[: engine.n_components]]
    designs, together = {}, []
    for block in engine.blocks:
        if block.joined:
            together.append(set(block.columns))
        for encoder in block.encoders:
            for column in encoder.columns:
                if encoder.kind == "categorical":
                    code = level_codes(part.cells, column, table.levels(column))[:, None]
                    designs[column] = (
                        True,
                        np.where(np.isnan(code), np.nan, code == np.arange(len(table.levels(column)))),
                    )
                else:
                    values = numbers(part.cells, (column,))
                    designs[column] = False, values - np.nanmean(values)
    records = []
    for first, second in combinations(table.columns, 2):
        if not any({first, second} <= columns for columns in together):
            (a_levels, a), (b_levels, b) = sorted([designs[first], designs[second]], key=lambda design: not design[0])
            seen = ~np.isnan(a[:, 0] + b[:, 0])
            test = _two_categories if b_levels else _category_and_number if a_levels else _two_numbers
            count = z[seen].sum(axis=0)
            with np.errstate(all="ignore"):
                square, each = np.nan_to_num([test(a[seen], b[seen], own / own.sum()) for own in z[seen].T]).T
            df = len(count) * (a.shape[1] - a_levels) * (b.shape[1] - b_levels)
            records.append((first, second, np.sqrt(count @ square / max(count.sum(), 1e-300)), count @ each, df))
    found = pd.DataFrame(records, columns=["first", "second", "strength", "statistic", "df"])
    found["bic_gain"] = found["statistic"] - found["df"] * np.log(table.n)
    return found.sort_values("bic_gain", ascending=False, ignore_index=True)


def _explained(share: float) -> tuple[float, float]:
    """A share of variance, and the likelihood-ratio statistic that it gives per row."""
    return share, -np.log(max(1 - share, 1e-12))


def _two_numbers(a: np.ndarray, b: np.ndarray, share: np.ndarray) -> tuple[float, float]:
    a, b = a[:, 0] - share @ a, b[:, 0] - share @ b
    return _explained((share @ (a * b)) ** 2 / (share @ a**2 * (share @ b**2)))


def _category_and_number(levels: np.ndarray, b: np.ndarray, share: np.ndarray) -> tuple[float, float]:
    b = b[:, 0] - share @ b
    return _explained(np.nansum((share * b @ levels) ** 2 / (share @ levels)) / (share @ b**2))


def _two_categories(a: np.ndarray, b: np.ndarray, share: np.ndarray) -> tuple[float, float]:
    joint, apart = (a.T * share) @ b, np.outer(share @ a, share @ b)
    cramer = np.nansum((joint - apart) ** 2 / apart) / max(min(joint.shape) - 1, 1)
    return cramer, 2 * np.nansum(joint * np.log(joint / apart))


def _level_tables(estimate: Estimate, method: str) -> list[np.ndarray]:
    """Each column's probabilities (G, levels) in a latent class model."""
    (block, fields), *others = estimate.engine.parts(estimate.theta)
    tables = block.tables(fields)
    if others or not tables:
        needed = "a model whose columns are all categorical, and in one block without a trait"
        raise ValueError(f"{method} needs {needed}; use associations() for others")
    return tables


def goodness_of_fit(estimate: Estimate) -> pd.Series:
    from scipy.special import chdtrc

    engine, theta = estimate.engine, estimate.theta
    cells = np.prod([own.shape[1] for own in _level_tables(estimate, "goodness_of_fit")], dtype=float)
    if engine.membership:
        raise ValueError("goodness_of_fit needs a fit without covariates; use bivariate_residuals() for this one")
    part = estimate.table.whole("goodness_of_fit")
    rows = engine.encode(part._replace(label=np.full(len(part.label), UNKNOWN)))
    complete = ~np.isnan(rows.values).any(axis=1) & (rows.weight > 0)
    if not complete.any():
        raise ValueError("goodness_of_fit needs some rows with no missing cell")
    _, first, pattern = np.unique(rows.values[complete], axis=0, return_index=True, return_inverse=True)
    seen = np.bincount(pattern, rows.weight[complete])
    expected = seen.sum() * np.exp(engine.evaluate(theta, rows, tempered=False)[0][complete][first])
    g2, df = 2 * seen @ np.log(seen / expected), cells - 1 - engine.n_parameters
    chi2 = (seen**2 / expected).sum() - seen.sum()  # This counts the patterns that were never seen, too.
    surveyed = estimate.table.weight_kind == "sampling" and np.ptp(rows.weight[complete]) > 0  # Then G² is not χ².
    p_value = chdtrc(df, g2) if df > 0 and not surveyed else np.nan
    return pd.Series({"g2": g2, "chi2": chi2, "df": df, "p_value": p_value, "n": seen.sum()})


def bivariate_residuals(estimate: Estimate) -> pd.DataFrame:
    engine, tables = estimate.engine, _level_tables(estimate, "bivariate_residuals")
    rows = engine.encode(estimate.table.whole("bivariate_residuals"))
    columns, weight = engine.blocks[0].columns, engine.shares(estimate.theta)
    records = []
    for j, k in combinations(range(len(tables)), 2):
        model, cell = (tables[j].T * weight) @ tables[k], rows.values[:, j] * tables[k].shape[1] + rows.values[:, k]
        seen = np.bincount(cell[~np.isnan(cell)].astype(int), rows.weight[~np.isnan(cell)], model.size)
        expected, df = np.maximum(seen.sum() * model.ravel(), 1e-300), (model.shape[0] - 1) * (model.shape[1] - 1)
        chi2 = ((seen - expected) ** 2 / expected).sum()
        records.append((columns[j], columns[k], chi2, df, chi2 / max(df, 1)))
    found = pd.DataFrame(records, columns=["first", "second", "chi2", "df", "residual"])
    return found.sort_values("residual", ascending=False, ignore_index=True)
