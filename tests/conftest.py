import pytest

import bayesmix as bm


@pytest.fixture
def iris():
    return bm.datasets.load("iris").drop(columns="species")


@pytest.fixture
def species():
    return bm.datasets.load("iris")["species"]
