"""Graphs that numba compiles are cached on disk, though they call Python objects."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.stack

SCRIPT = """
import gc, sys
import pytensor, pytensor.tensor as pt
from bayesmix.pymc.ops import Arithmetic, Forward

class Times(Arithmetic):
    def __init__(self, factor):
        self.factor = factor
    def shapes(self, inputs):
        return list(inputs)
    def forward(self, x):
        return (self.factor * x,)

x = pt.vector()
functions = [pytensor.function([x], Forward(Times(float(word)))(x), mode="NUMBA") for word in sys.argv[1:]]
gc.collect()
print(*(function([1.0])[0] for function in functions))
"""


def test_cached_code_calls_the_objects_of_its_own_process(tmp_path):
    def run(*factors):
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
        done = subprocess.run([sys.executable, "-c", SCRIPT, *factors], env=environment, capture_output=True, text=True)
        assert done.stdout.split() == list(factors), done.stderr
        assert "compiling kernels" not in done.stderr
        return {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.nbc")}

    compiled = run("2.0", "3.0")
    assert compiled
    assert run("5.0", "7.0") == compiled
