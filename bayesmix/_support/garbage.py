"""Compiling, importing and searching make many objects that stay alive, and the collector would keep scanning them."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

ALLOCATIONS = 500_000  # between collections
FROZEN_AT_START = 1_000  # Python 3.12 itself keeps a few hundred objects frozen.


@contextmanager
def seldom_collected() -> Iterator[None]:
    thresholds = gc.get_threshold()
    gc.set_threshold(ALLOCATIONS)
    try:
        yield
    finally:
        if thresholds[0] != ALLOCATIONS:  # Otherwise an earlier use, perhaps in another thread, restores them.
            gc.set_threshold(*thresholds)


@contextmanager
def made_to_last() -> Iterator[None]:
    """For imports, whose objects go straight to the oldest generation and so are spared two scans."""
    with seldom_collected():
        yield
        if gc.get_freeze_count() < FROZEN_AT_START:  # Otherwise this would thaw what the program has frozen.
            gc.freeze()
            gc.unfreeze()
