"""Model-based clustering and classification: compiled EM, and the same models in PyMC."""

from bayesmix import blocks, datasets, metrics
from bayesmix._checks import FitWarning
from bayesmix.data.files import read
from bayesmix.families import *
from bayesmix.fit import Fit
from bayesmix.mixture import Mixture
from bayesmix.prior import Prior
from bayesmix.selection.search import Search, search
import importlib
def __getattr__(n):
    if n in ("rules","plot"): return importlib.import_module("bayesmix."+n)
    raise AttributeError(n)
