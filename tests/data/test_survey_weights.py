"""Survey weights, whose scale changes nothing."""

import json

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmix as bm
from bayesmix.cli import main
from bayesmix.clustering.checks import stability
from bayesmix.data.table import Table
from bayesmix.estimates.result import estimate_of

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(RNG.normal(size=(200, 2)) + 6 * (np.arange(200) % 2)[:, None], columns=["a", "b"])
WEIGHTS = RNG.lognormal(0, 0.5, 200) * (np.arange(200) >= 120)  # A whole partition has no weight.
N = 80


def weighted_normal_bic():
    mean = np.average(ROWS, axis=0, weights=WEIGHTS)
    covariance = np.cov(ROWS.T, aweights=WEIGHTS, ddof=0)
    loglik = N * np.average(stats.multivariate_normal(mean, covariance).logpdf(ROWS), weights=WEIGHTS)
    return 2 * loglik - 5 * np.log(N)


@pytest.mark.stack
@pytest.mark.parametrize("scale", [1e-9, 2_500])
@pytest.mark.parametrize("source", ["pandas", "dask column", "dask array"])
def test_the_fit_is_that_of_weights_with_a_mean_of_one(source, scale, tmp_path):
    data, weights = ROWS.assign(w=scale * WEIGHTS), "w"
    if source == "dask column":
        data = dd.from_pandas(data, 3)
    elif source == "dask array":
        data, weights = dd.from_pandas(ROWS, 3), da.from_array(scale * WEIGHTS, 70)
    fit = bm.GaussianMixture(1).fit(data, weights=weights, weight_kind="sampling", estimate="ml")
    fit.save(tmp_path / "fit.nc")
    for result in (fit, bm.load(tmp_path / "fit.nc")):
        assert result.bic == pytest.approx(weighted_normal_bic())
        assert result.sizes.sum() == pytest.approx(N)
        assert estimate_of(result).table.weight_kind == "sampling"


def test_equal_weights_are_no_weights():
    plain = bm.GaussianMixture(2).fit(ROWS, seed=1)
    for weights in (None, np.full(200, 0.1)):
        assert bm.GaussianMixture(2).fit(ROWS, weights=weights, weight_kind="sampling", seed=1).bic == plain.bic


def test_a_search_ranks_alike_at_any_scale():
    models = bm.GaussianMixture.grid([1, 2, 3], covariance="EII")
    small, large = (
        bm.search(ROWS, models, weights=scale * WEIGHTS, weight_kind="sampling", seed=1) for scale in (1e-4, 1e4)
    )
    assert (small.best.n_components, small.notes, large.notes) == (2, [], [])
    assert [fit.bic for fit in small.fits] == pytest.approx([fit.bic for fit in large.fits])


def test_the_command_line_takes_them(tmp_path, capsys):
    ROWS.assign(w=900 * WEIGHTS).to_csv(tmp_path / "survey.csv", index=False)
    options = "--weights w --weight-kind sampling --components 1 --covariance VVV --estimate ml --json"
    assert main(["fit", str(tmp_path / "survey.csv"), *options.split()]) == 0
    assert json.loads(capsys.readouterr().out)["bic"] == pytest.approx(weighted_normal_bic())


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="weight_kind"):
        bm.GaussianMixture(1).fit(ROWS, weights=WEIGHTS, weight_kind="survey")
    with pytest.raises(ValueError, match="no row has any weight"):
        bm.GaussianMixture(1).fit(ROWS, weights=0 * WEIGHTS, weight_kind="sampling")


def test_loo_leaves_out_all_of_a_rows_weight():
    """A normal mean and variance, so that the plug-in density without the heavy row is near the exact one."""
    x, weights = np.r_[stats.norm.ppf(np.linspace(0.005, 0.995, 199)), 2.5], np.r_[np.ones(199), 8.0]
    fit = bm.GaussianMixture(1).fit(x, weights=weights, weight_kind="sampling")
    found = fit.sample(draws=1_000, chains=1, seed=0).loo(repair=True).pointwise.iloc[-1]
    assert found == pytest.approx(stats.norm.logpdf(2.5, 0, x[:-1].std()), abs=0.25)


def test_the_test_of_fit_has_no_p_value():
    rng = np.random.default_rng(0)
    items, weights = pd.DataFrame(rng.random((200, 4)) < 0.5), rng.lognormal(size=200)
    fits = (bm.LatentClass(1).fit(items, weights=weights, weight_kind=kind) for kind in ("frequency", "sampling"))
    assert [np.isnan(fit.goodness_of_fit()["p_value"]) for fit in fits] == [False, True]


def test_very_unequal_weights_are_told_of_and_make_clusters_less_stable():
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(200, 2)) + 3 * (np.arange(200) % 2)[:, None], rng.lognormal(0, 1.5, 200)
    kish = weights.sum() ** 2 / (weights**2).sum()
    assert f"200 rows tell as much as {kish:.0f}" in bm.search(rows, bm.GaussianMixture(2), **survey(weights)).notes[0]
    as_survey, as_counts = (
        bm.GaussianMixture(2).fit(rows, weights=weights / weights.mean(), weight_kind=kind, seed=0).clusters(2)
        for kind in ("sampling", "frequency")
    )
    assert stability(as_survey.fit, as_survey._grouping).min() < stability(as_counts.fit, as_counts._grouping).min()


def survey(weights):
    return {"weights": weights, "weight_kind": "sampling"}


def test_equal_rows_add_their_squared_survey_weights():
    table = Table.of(np.array([5.0, 7, 5, 5]), **survey([0.5, 1, 0.5, 2]))
    assert table.pilot_variance() == pytest.approx([4.5, 1])
