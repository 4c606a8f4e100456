import signal

import pytest

import bayesmix as bm


@pytest.fixture
def iris():
    return bm.datasets.load("iris").drop(columns="species")


@pytest.fixture
def species():
    return bm.datasets.load("iris")["species"]


@pytest.fixture
def interruptible():
    """A process that a shell started in the background ignores Ctrl-C."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
