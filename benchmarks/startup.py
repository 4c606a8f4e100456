"""What a user waits for before any work: importing, and compiling on the first fit."""

import os
import subprocess
import sys
import tempfile

from benchmarks.common import ROOT, show, timed

IRIS = "import bayesmix as bm; iris = bm.datasets.load('iris').iloc[:, :4]"
CALLS = {  # Each finds what the earlier ones compiled.
    "fit": "bm.GaussianMixture(3).fit(iris)",
    "search": "bm.search(iris)",
    "t mixture": "bm.TMixture(3).fit(iris)",
    "factor mixture": "bm.FactorMixture(3, n_factors=1).fit(iris)",
}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def seconds(code: str, repeats: int) -> float:
            # An installed package has its bytecode, as pandas and numba do.
            environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONDONTWRITEBYTECODE": ""}
            return timed(
                lambda: subprocess.run(
                    [sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, check=True
                ),
                repeats,
            )[0]

        peer, own = seconds("import pandas, numba", 7), seconds("import bayesmix", 7)
        show([{"import s": own, "pandas and numba s": peer, "ratio": own / peer}])
        calls = {name: f"{IRIS}; {call}" for name, call in CALLS.items()}
        show([{"call": name, "first s": seconds(code, 1), "later s": seconds(code, 3)} for name, code in calls.items()])
