"""The test of nested structures, against Hunt's values and Bartlett's statistic."""

import warnings

import numpy as np
import pytest
from scipy import stats

import bayesmix as bm
from tests.reference import needs_reference
from tests.tables import simulate
from tests.test_reference import prostate


@needs_reference
def test_hunts_partitions():
    data, stage = prostate(complete=True)
    pressures = ["systolic_bp", "diastolic_bp"]
    partitions = [], [pressures], [["weight_index", *pressures]], [["weight_index", "haemoglobin"], pressures]
    fits = [bm.Multimix(2, blocks=blocks).fit(data, estimate="ml", init=stage) for blocks in partitions]
    for null, alternative, statistic, df in ((0, 1, 235.1, 2), (1, 2, 28.0, 4), (1, 3, 29.3, 2)):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            found = bm.nested_test(fits[null], fits[alternative])
        assert (found["statistic"], found["df"]) == pytest.approx((statistic, df), abs=0.05)
    with pytest.warns(bm.FitWarning, match="not known to be nested"):
        bm.nested_test(fits[3], fits[2])


def test_independence_in_one_component_is_the_log_determinant_of_the_correlations():
    x = np.random.default_rng(0).normal(size=(200, 3))
    null, alternative = (bm.GaussianMixture(1, name).fit(x, estimate="ml") for name in ("VVI", "VVV"))
    statistic = -200 * np.linalg.slogdet(np.corrcoef(x.T))[1]
    assert bm.nested_test(null, alternative).to_numpy() == pytest.approx([statistic, 3, stats.chi2.sf(statistic, 3)])
    test = bm.bootstrap_test(null, alternative, replicates=99, seed=0)
    assert (test.statistic, test.wolfe_p_value) == pytest.approx((statistic, stats.chi2.sf(statistic, 3)))
    assert stats.kstest(test.replicates, stats.chi2(3).cdf).pvalue > 0.01


def test_where_the_ratio_is_not_chi_squared():
    data, z, _ = simulate("factor")
    one, two = (bm.FactorMixture(2, n_factors=q).fit(data, estimate="ml", init=z) for q in (1, 2))
    with pytest.warns(bm.FitWarning, match="differ in n_factors"):
        bm.nested_test(one, two)
    for null, message in (
        (two, "more than null's"),
        (one.model.fit(data, init=z), "estimate='ml'"),
        (one.model.fit(data[1:], estimate="ml", init=z[1:]), "different rows"),
        (bm.GaussianMixture(1).fit(data, estimate="ml"), "use bm.bootstrap_test"),
    ):
        with pytest.raises(ValueError, match=message):
            bm.nested_test(null, two)


def test_fits_that_cannot_be_compared_get_a_warning(iris):
    rows, model = iris.iloc[:, :2].assign(a=np.arange(150) % 2, b=np.arange(150) % 3), bm.GaussianMixture(2)
    null = model.fit(rows.drop(columns="b"), covariates=["a"], estimate="ml", starts=2, seed=0)
    larger = rows.drop(columns="a").astype({"b": "category"})
    with pytest.warns(bm.FitWarning, match="covariates that alternative lacks"):
        bm.nested_test(null, model.fit(larger, covariates=["b"], estimate="ml", starts=2, seed=0))
    items = rows[["a", "b"]]
    fits = bm.GaussianMixture(1).fit(items), bm.LatentClass(2).fit(items, starts=2, seed=0)
    with pytest.warns(bm.FitWarning, match="read the columns differently"):
        bm.bootstrap_test(*fits, replicates=2, starts=1, seed=0)


@pytest.mark.parametrize("noise", [False, True])
def test_only_one_of_the_models_may_have_noise(iris, noise):
    null = bm.GaussianMixture(2, "EII", noise=noise).fit(iris, seed=0)
    alternative = bm.GaussianMixture(2, "VVV", noise=not noise).fit(iris, seed=0)
    test = bm.bootstrap_test(null, alternative, replicates=4, seed=0)
    assert test.statistic == pytest.approx(2 * (alternative.loglik - null.loglik), abs=1)
