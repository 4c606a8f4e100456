"""Time and memory as the rows grow: in memory, from Parquet on a Dask cluster, and for a posterior.

Memory is the process's peak above what it held with the data made and the kernels loaded. It needs Linux.
"""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmix as bm
from benchmarks.common import blobs, in_new_process, show, timed

PASSES = 10


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measured(call: Any) -> tuple[float, float, Any]:
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    seconds, result = timed(call, 1)
    return seconds, megabytes("VmHWM") - before, result


def table(kind: str, n: int, seed: int = 0) -> tuple[Any, bm.Model]:
    if kind == "gaussian":
        return blobs(n, 10, 4, seed)[0], bm.GaussianMixture(4)
    (values, z), rng = blobs(n, 5, 4, seed), np.random.default_rng(seed)
    values[rng.random(values.shape) < 0.05] = np.nan
    codes = {name: np.where(rng.random(n) < 0.05, -1, (z + rng.integers(2, size=n)) % 4) for name in "abc"}
    levels = {name: pd.Categorical.from_codes(own, list("wxyz")) for name, own in codes.items()}
    return pd.DataFrame(values).assign(**levels), bm.Multimix(4, blocks=[[0, 1, 2], ["a", 3]])


def in_memory(kind: str, n: int) -> dict[str, Any]:
    data, model = table(kind, n)
    model.fit(data[:3_000], starts=4)
    seconds, memory, fit = measured(lambda: model.fit(data, starts=4, seed=0, tol=0, max_iter=PASSES))
    return {
        "table": kind,
        "rows": n,
        "s": seconds,
        "us a row": 1e6 * seconds / n,
        "extra MB": memory,
        "loglik a row": fit.loglik / n,
    }


def clustered(n: int, dask: bool) -> dict[str, Any]:
    import dask.dataframe as dd

    values, truth = blobs(n, 10, 4, distance=7)
    frame = pd.DataFrame(values).add_prefix("x")
    with tempfile.TemporaryDirectory() as folder:
        frame.to_parquet(f"{folder}/rows.parquet", row_group_size=50_000)
        data = dd.read_parquet(folder, split_row_groups=True) if dask else frame
        bm.cluster(data.head(300), seed=0)
        seconds, memory, found = measured(lambda: bm.cluster(data, seed=0))
    index = bm.metrics.adjusted_rand(truth[:10_000], found.predict(frame[:10_000]))
    return {"rows": n, "Dask": dask, "s": seconds, "extra MB": memory, "clusters": found.n_clusters, "ARI": index}


def wide() -> dict[str, Any]:
    rng = np.random.default_rng(0)
    data = (
        rng.normal(size=(200, 5)) @ rng.normal(size=(5, 5_000))
        + rng.normal(size=(200, 5_000))
        + np.outer(np.arange(200) % 2, rng.normal(size=5_000))
    )
    seconds, fit = timed(lambda: bm.FactorMixture(2, n_factors=5).fit(data, seed=0), 1)
    return {
        "200 x 5,000, q = 5: s": seconds,
        "whole process MB": megabytes("VmHWM"),
        "ARI": bm.metrics.adjusted_rand(np.arange(200) % 2, fit.labels),
    }


def on_dask(partitions: int = 200, rows: int = 250_000, limit: int = 700) -> dict[str, Any]:
    """`limit` is each worker's, in MB. Its libraries alone take about half of that."""
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    base, model = table("gaussian", rows)
    model.fit(base[:3_000], starts=4)
    with tempfile.TemporaryDirectory() as folder:
        for k in range(partitions):
            part = base + np.random.default_rng(k).normal(size=base.shape) * 0.1
            pd.DataFrame(part).add_prefix("x").to_parquet(
                f"{folder}/{k:03}.parquet", compression=None, use_dictionary=False
            )
        options = {
            "threads_per_worker": 1,
            "memory_limit": f"{limit}MB",
            "host": "127.0.0.1",
            "dashboard_address": None,
        }
        with LocalCluster(2, silence_logs=50, **options) as cluster, Client(cluster):
            frame = dd.read_parquet(folder)
            seconds, fit = timed(lambda: model.fit(frame, starts=4, seed=0), 1)
            one_pass, _ = timed(lambda: fit.icl, 1)
    n = partitions * rows
    return {
        "rows": n,
        "data MB": n * 80 / 1e6,
        "both workers' MB": 2 * limit,
        "whole fit s": seconds,
        "passes": len(fit.trace) if fit.converged else np.nan,
        "s a pass": one_pass,
        "loglik a row": fit.loglik / n,
    }


def posterior() -> dict[str, Any]:
    data, z = blobs(1_000_000, 5, 3, distance=7)
    fit = bm.GaussianMixture(3).fit(data, seed=0)
    fit.model.fit(data[:500], starts=2).sample("laplace", draws=25)
    seconds, memory, drawn = measured(lambda: fit.sample("laplace", draws=100, seed=0))
    table = drawn.summary(var_names=["weight"])
    error = (np.abs(table["mean"] - np.sort(np.bincount(z))[::-1] / len(z)) / table["sd"]).max()
    return {
        "Laplace at 1,000,000 rows: s": seconds,
        "extra MB": memory,
        "Pareto k": drawn.pareto_k,
        "weights' error in sd": error,
    }


def main() -> None:
    show(
        [
            in_new_process("scale", f"in_memory({kind!r}, {10**power})")
            for kind in ("gaussian", "mixed")
            for power in (5, 6, 7)
        ]
    )
    tables = [(n, dask) for dask in (False, True) for n in (10**5, 10**6)] + [(3 * 10**6, False)]
    show([in_new_process("scale", f"clustered({n}, {dask})") for n, dask in tables])
    for call in ("wide()", "posterior()", "on_dask()"):
        show([in_new_process("scale", call)])
