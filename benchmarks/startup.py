"""What a user waits for before any work: importing, and compiling on the first fit."""

import os
import subprocess
import sys
import tempfile

from benchmarks.common import ROOT, show, timed

FIT = "import bayesmix as bm; bm.GaussianMixture(3).fit(bm.datasets.load('iris').iloc[:, :4])"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def seconds(code: str, repeats: int) -> float:
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            return timed(
                lambda: subprocess.run(
                    [sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, check=True
                ),
                repeats,
            )[0]

        peer, own = seconds("import pandas, numba", 5), seconds("import bayesmix", 5)
        show(
            [
                {
                    "import s": own,
                    "pandas and numba s": peer,
                    "ratio": own / peer,
                    "first fit s": seconds(FIT, 1),
                    "later s": seconds(FIT, 3),
                }
            ]
        )
