"""Components that can hold none of a tile's rows. A kernel may skip them, which spares the Gibbs sampler most work."""

import numpy as np

from bayesmix.compiled.jit import inner
from bayesmix.compiled.numerics import total

ABSENT = -1e100  # their log weight, which adding a log density leaves as it is


@inner
def is_absent(joint: np.ndarray) -> bool:
    """For `log_density`, from the component's row of `out`."""
    return joint[0] == ABSENT


@inner
def holds_nothing(z: np.ndarray) -> bool:
    """For `accumulate`, from the component's responsibilities. Its memo may not have been written."""
    return z[0] == 0 and total(z) == 0
