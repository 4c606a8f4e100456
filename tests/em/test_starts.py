"""Partitions to start from, and the race among starts."""

import numpy as np
import pytest
from scipy.cluster import hierarchy

import bayesmix as bm
from bayesmix.em import optimize, race
from bayesmix.em.partitions import cut, ward
from bayesmix.estimates.result import estimate_of


@pytest.mark.parametrize(("n", "p"), [(2, 1), (3, 2), (40, 1), (300, 7)])
def test_wards_tree_is_scipys(n, p):
    points = np.random.default_rng(n).standard_t(3, size=(n, p))
    into, costs = ward(points)
    theirs = hierarchy.linkage(points, "ward")
    assert np.sqrt(2 * np.sort(costs[1:])) == pytest.approx(theirs[:, 2])
    for k in range(1, min(n, 10) + 1):
        ours, scipys = cut(into, costs, k), hierarchy.fcluster(theirs, k, "maxclust")
        assert len(set(ours)) == len(set(zip(ours, scipys, strict=True))) == len(set(scipys)) == k


@pytest.mark.parametrize("seed", range(5))
def test_a_tree_of_tied_rows_is_cut_into_as_many_clusters_as_asked(seed):
    points = np.random.default_rng(seed).integers(3, size=(60, 2)) / 10
    into, costs = ward(points)
    assert costs[1:].sum() == pytest.approx(((points - points.mean(axis=0)) ** 2).sum())
    for k in (1, 4, 9, 20, 60):
        assert np.array_equal(np.unique(cut(into, costs, k)), np.arange(k))


def test_starts_that_take_several_races_are_all_counted(iris, monkeypatch):
    one = bm.GaussianMixture(3).fit(iris, starts=23, seed=0)
    monkeypatch.setattr(optimize, "RACE_NUMBERS", 0)
    several = bm.GaussianMixture(3).fit(iris, starts=23, seed=0)
    assert estimate_of(several).solution.tally.tried == 23
    assert several.loglik == pytest.approx(one.loglik, abs=1e-3)


@pytest.mark.parametrize("starts", [1, 10])
def test_a_finalist_goes_on_past_the_room_of_its_race(iris, starts, monkeypatch):
    whole = bm.GaussianMixture(2, "VVE").fit(iris, starts=starts, seed=0)
    monkeypatch.setattr(race, "LONG", 2)
    resumed = bm.GaussianMixture(2, "VVE").fit(iris, starts=starts, seed=0)
    assert resumed.converged and len(resumed.trace) > 3 and (np.diff(resumed.trace) > -1e-9).all()
    assert resumed.loglik == pytest.approx(whole.loglik, abs=1e-3)


def test_a_generous_max_iter_changes_nothing(iris):
    fits = [bm.GaussianMixture(4).fit(iris, max_iter=most, seed=0) for most in (5_000, 10**8)]
    assert np.array_equal(fits[0].trace, fits[1].trace)
