"""What a user waits for before any work: importing, and compiling on the first fit."""

import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.common import ROOT, show, timed

PEER = "import pandas, numba"
IRIS = "import bayesmix as bm; iris = bm.datasets.load('iris').iloc[:, :4]"
CALLS = {  # Each finds what the earlier ones compiled.
    "fit": "bm.GaussianMixture(3).fit(iris)",
    "search": "bm.search(iris)",
    "t mixture": "bm.TMixture(3).fit(iris)",
    "factor mixture": "bm.FactorMixture(3, n_factors=1).fit(iris)",
}


def command(verb: str) -> str:
    """What the installed script runs."""
    arguments = [verb, "bayesmix/data/examples/iris.csv", "--exclude", "species"]
    return f"import sys; from bayesmix.cli import main; sys.argv[1:] = {arguments}; main()"


def seconds(code: str, cache: str) -> float:
    # An installed package has its bytecode, as pandas and numba do.
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
    words = [sys.executable, "-c", code]
    return timed(lambda: subprocess.run(words, cwd=ROOT, env=environment, capture_output=True, check=True), 1)[0]


def waits(calls: dict[str, str]) -> None:
    with tempfile.TemporaryDirectory() as cache:
        rows = []
        for name, code in calls.items():
            first = seconds(code, cache)
            # The two take turns, since a shared machine's speed drifts.
            later, peer = np.transpose([(seconds(code, cache), seconds(PEER, cache)) for _ in range(9)])
            warm = {"later s": np.median(later), "times pandas and numba": np.median(later / peer)}
            rows.append({"call": name, "first s": first} | warm)
    show(rows)


def main() -> None:
    waits({"import": "import bayesmix"} | {name: f"{IRIS}; {call}" for name, call in CALLS.items()})
    waits({"bayesmix cluster": command("cluster"), "bayesmix fit": command("fit")})
