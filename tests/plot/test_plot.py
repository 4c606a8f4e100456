"""The plots draw the right numbers, for every family, and say what they leave out."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.text import Text
from scipy import sparse

import bayesmix as bm
from bayesmix.plot._canvas import offscreen

PENGUINS = bm.datasets.load("penguins")
SIZES, MIXED = PENGUINS.filter(regex="_mm|_g"), PENGUINS.drop(columns=["species", "year"])
PAIR = ["bill_length_mm", "bill_depth_mm"]


def counts(n_columns):
    rng = np.random.default_rng(0)
    values = rng.poisson(rng.gamma(0.5, 2, (2, n_columns))[rng.integers(2, size=120)]).astype(float)
    values[0, 0] = np.nan
    return values


FITS = {
    "gaussian": lambda: bm.GaussianMixture(3).fit(SIZES, seed=1),
    "noise": lambda: bm.GaussianMixture(2, noise=True).fit(SIZES, seed=1),
    "one column": lambda: bm.GaussianMixture(2, "V").fit(SIZES["flipper_length_mm"], seed=1),
    "one component": lambda: bm.GaussianMixture(1).fit(SIZES.to_numpy(), seed=1),
    "wide": lambda: bm.FactorMixture(2, n_factors=2).fit(np.random.default_rng(0).normal(size=(60, 130)), seed=1),
    "t": lambda: bm.TMixture(2, df=3).fit(SIZES, seed=1),
    "time": lambda: bm.CholeskyMixture(2).fit(SIZES.set_axis(["day_0", "day_1", "day_4", "day_9"], axis=1), seed=1),
    "regression": lambda: bm.ClusterWeighted(2, response="body_mass_g", n_factors=1).fit(SIZES, seed=1),
    "categories": lambda: bm.LatentClass(2).fit(PENGUINS[["species", "island", "sex"]], seed=1),
    "multimix": lambda: bm.Multimix(3, blocks=[["sex", *PAIR]]).fit(MIXED, seed=1),
    "location": lambda: bm.LocationMixture(2).fit(MIXED, seed=1),
    "subclasses": lambda: bm.LocationDiscriminant(latent_classes=2).fit(MIXED, labels=PENGUINS["species"], seed=1),
    "sparse": lambda: bm.CountMixture(2, distribution="multinomial").fit(sparse.csr_array(counts(600)), seed=1),
    "latent counts": lambda: bm.CountMixture(2, loading="free").fit(counts(5), seed=1, starts=2),
}


@cache
def fitted(name):
    return FITS[name]()


@cache
def sampled(name):
    return fitted(name).sample(draws=150, tune=200, chains=2, seed=1)


@cache
def searched():
    models = bm.GaussianMixture.grid(n_components=range(1, 5), covariance=["EII", "EEE", "VVV"])
    return bm.search(SIZES, [*models, bm.GaussianMixture(400)], seed=1)


@pytest.fixture(autouse=True)
def no_windows():
    with offscreen():
        yield


def words(axes):
    return "\n".join(text.get_text() for text in np.ravel(axes)[0].figure.findobj(Text))


def n_points(ax):
    return sum(len(points.get_offsets()) for points in ax.collections)


@pytest.mark.parametrize("name", FITS)
def test_every_family(name):
    fit = fitted(name)
    ax = bm.plot.clusters(fit)
    if name == "one column":
        assert sum(steps.get_data().values.sum() for steps in ax.patches) == pytest.approx(342)
        assert "2 rows lack a value" in words(ax)
    else:
        assert n_points(ax) == fit.n_rows
        assert len(ax.lines) >= fit.n_components
    for ax in (*bm.plot.profiles(fit), *bm.plot.predictive(fit, draws=2)):
        assert ax.has_data()
        assert all(np.isfinite(line.get_xydata()).all() for line in ax.lines)
    assert bm.plot.similarity(fit).images[0].get_array().shape == (fit.n_rows, fit.n_rows)
    if name != "categories":
        assert bm.plot.pairs(fit)[-1, 0].has_data()


@pytest.mark.parametrize("name", ["gaussian", "t"])
def test_ellipses_hold_their_share_of_the_component(name):
    rows, component = fitted(name).simulate(30_000, seed=1, return_labels=True)
    for g, ellipse in enumerate(bm.plot.clusters(fitted(name), PAIR, level=0.8).lines):
        inside = Path(ellipse.get_xydata()).contains_points(rows.loc[component == g, PAIR])
        assert inside.mean() == pytest.approx(0.8, abs=0.02)


def test_projection_separates_what_the_widest_columns_hide():
    rng = np.random.default_rng(0)
    group, common = rng.integers(2, size=400), rng.normal(0, 10, (400, 1))
    data = common + rng.normal(size=(400, 3)) + np.outer(group, [8, -8, 0])
    ax = bm.plot.clusters(bm.GaussianMixture(2, "EEE").fit(data, init=group))
    left, right = sorted((points.get_offsets()[:, 0] for points in ax.collections), key=np.mean)
    assert left.max() < right.min()
    for points, ellipse in zip(ax.collections, ax.lines, strict=True):
        assert Path(ellipse.get_xydata()).contains_points(points.get_offsets()).mean() == pytest.approx(0.9, abs=0.06)


def test_points_show_uncertainty_and_imputation():
    fit = fitted("gaussian")
    points, own = bm.plot.clusters(fit, PAIR).collections[0], fit.labels == 0
    assert np.corrcoef(points.get_sizes(), fit.uncertainty[own])[0, 1] == pytest.approx(1)
    hollow = [to_hex(face) == "#ffffff" for face in points.get_facecolors()]
    assert hollow == SIZES[own].isna().any(axis=1).tolist()


def test_a_component_keeps_its_colour():
    fit = fitted("regression")
    drawn = [bm.plot.clusters(fit), bm.plot.profiles(fit)[0], bm.plot.regression(fit), bm.plot.pairs(fit)[1, 0]]
    colours = {tuple(to_hex(line.get_color()) for line in ax.lines[:2]) for ax in drawn}
    assert len(colours) == 1
    assert len(set(*colours)) == 2


@pytest.mark.stack
@pytest.mark.filterwarnings("ignore::bayesmix.FitWarning")
def test_a_posterior_adds_its_uncertainty():
    posterior = sampled("gaussian")
    ends = np.array([bars.get_segments() for bars in bm.plot.profiles(posterior, level=0.8)[0].collections])[..., 0]
    ends = ends * SIZES.std(ddof=0).to_numpy()[:, None] + SIZES.mean().to_numpy()[:, None]
    np.testing.assert_allclose(ends.reshape(-1, 2), posterior.summary(0.8, var_names=["mean"])[["lower", "upper"]])
    order = np.lexsort((posterior.uncertainty, posterior.labels))
    expected = posterior.similarity().to_numpy()[np.ix_(order, order)]
    np.testing.assert_allclose(bm.plot.similarity(posterior).images[0].get_array(), expected, atol=1e-9)
    assert len(bm.plot.clusters(posterior).lines) > 3 * 10
    assert len(bm.plot.predictive(posterior, draws=7)[0].lines) == 7


def test_profiles_of_times_and_locations():
    fit = fitted("time")
    line = bm.plot.profiles(fit)[0].lines[1]
    assert line.get_xdata().tolist() == [0, 1, 4, 9]
    np.testing.assert_allclose(line.get_ydata(), fit.params["mean"][1])
    fit = fitted("location")
    (ax,) = bm.plot.profiles(fit, "sex")
    female = fit.params["location_probability"][0].to_pandas().filter(like="sex=female").sum()
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [1 - female])
    assert [text.get_text() for text in ax.get_yticklabels()] == ["sex = male"]


def test_loadings_and_regression_lines():
    fit = fitted("regression")
    expected = fit.params["loadings"][..., 0].to_numpy().T / SIZES.std(ddof=0).to_numpy()[:3, None]
    np.testing.assert_allclose(bm.plot.loadings(fit).images[0].get_array(), expected)
    latent = fitted("latent counts")
    np.testing.assert_allclose(bm.plot.loadings(latent).images[0].get_array(), latent.params["loading"].T)
    rows, component = fit.simulate(40_000, seed=1, return_labels=True)
    for g, line in enumerate(bm.plot.regression(fit, "flipper_length_mm").lines):
        least_squares = np.polyfit(*rows.loc[component == g, ["flipper_length_mm", "body_mass_g"]].to_numpy().T, 1)
        np.testing.assert_allclose(line.get_ydata(), np.polyval(least_squares, line.get_xdata()), rtol=0.01)


@pytest.mark.parametrize("scale", [[1, 2, 3], ["low", "middle", "high"]])
def test_predictive_keeps_the_order_of_a_scale(scale):
    answers = pd.Series(np.repeat(scale, [20, 50, 30]))
    answers = answers if scale[0] == 1 else answers.astype(pd.CategoricalDtype(scale, ordered=True))
    (ax,) = bm.plot.predictive(bm.LatentClass(1).fit(answers.to_frame("answer"), seed=0), draws=1)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(map(str, scale))
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.2, 0.5, 0.3])


def test_predictive_takes_tables_and_repeats():
    tables = [MIXED.dropna().sample(100, random_state=k) for k in range(3)]
    island, bill = bm.plot.predictive(MIXED, tables, columns=["island", "bill_length_mm"])
    np.testing.assert_allclose(
        [bar.get_width() for bar in island.patches], MIXED["island"].value_counts(normalize=True)
    )
    assert [line.get_ydata().sum() for line in bill.lines] == pytest.approx([1, 1, 1])
    a, b, c = (
        bm.plot.predictive(fitted("t"), draws=1, seed=seed)[0].lines[0].get_ydata().tolist() for seed in (1, 1, 2)
    )
    assert a == b != c


def test_search_plots():
    found = searched()
    table = found.table.dropna(subset="bic")
    ax = bm.plot.criterion(found, "icl")
    for line, name in zip(ax.lines, ax.get_legend().get_texts(), strict=True):
        own = table[table["structure"] == name.get_text()].sort_values("n_components")
        np.testing.assert_allclose(line.get_xydata(), own[["n_components", "icl"]])
    assert "left out: 1 of 13 models" in words(ax)
    ax = bm.plot.sorted_bic(found)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], table["bic"])
    assert ax.lines[0].get_ydata()[0] == pytest.approx(1.01 * found.best.bic)


def test_hopeless_models_fall_below_the_axis():
    found = bm.search(SIZES, bm.GaussianMixture.grid(n_components=[2, 3]), seed=1)
    for ax in (bm.plot.criterion(found), bm.plot.sorted_bic(found)):
        below = (found.table["bic"] < ax.get_ylim()[0]).sum()
        assert 4 <= below < 20
        assert f"Below the axis: {below} models" in words(ax)


def test_factor_heatmap_takes_the_best_structure():
    wine = bm.datasets.load("wine").drop(columns="cultivar")
    models = bm.FactorMixture.grid(n_components=[1, 2, 3], n_factors=[1, 2], covariance=["CUUU", "UUUU"])
    found = bm.search(wine, models, seed=1)
    expected = [
        [max(fit.bic for fit in found.fits if (fit.model.n_factors, fit.n_components) == (q, g)) for g in (1, 2, 3)]
        for q in (1, 2)
    ]
    np.testing.assert_allclose(bm.plot.factor_heatmap(found).images[0].get_array(), expected, atol=1e-3)


def test_label_weight(iris, species):
    labels = species.where(species.index % 5 == 0)
    chosen = bm.select_label_weight(iris, bm.GaussianMixture(3), labels=labels, label_weights=[0.9, 0.2, 0.5], seed=1)
    ax = bm.plot.label_weight(chosen)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), chosen.table["det"].sort_index())
    assert ax.collections[0].get_offsets()[0, 0] == chosen.label_weight


def test_what_is_left_out_is_said():
    many = fitted("gaussian").simulate(6_000, seed=1)
    fit = bm.GaussianMixture(3).fit(many, init=fitted("gaussian"))
    assert n_points(ax := bm.plot.clusters(fit)) == 5_000
    assert "5,000 of the 6,000 rows" in words(ax)
    assert "1,000 of the 6,000 rows" in words(bm.plot.similarity(fit))
    assert "20 of 600" in words(bm.plot.profiles(fitted("sparse")))
    assert "4 of the 600 columns" in words(bm.plot.pairs(fitted("sparse")))
    assert "9 of 600 columns" in words(bm.plot.predictive(fitted("sparse"), draws=1))
    assert "40 of 130 columns" in words(bm.plot.loadings(fitted("wide")))


def test_users_text_is_not_mathtext():
    bad = r"$\nonsense{$"  # Parsing this raises an error.
    data = SIZES.add_prefix(bad)
    labels = "_" + bad + PENGUINS["species"]
    fit = bm.ClusterWeighted(3, response=data.columns[-1], n_factors=1).fit(data, labels=labels, seed=1)
    levels = bm.LatentClass(1).fit(pd.DataFrame({bad: labels, "sex": PENGUINS["sex"]}), seed=1)
    plots = [bm.plot.clusters, bm.plot.profiles, bm.plot.predictive, bm.plot.similarity]
    drawn = [draw(fit) for draw in (*plots, bm.plot.pairs, bm.plot.loadings, bm.plot.regression)]
    for axes in (*drawn, bm.plot.profiles(levels), bm.plot.predictive(levels)):
        np.ravel(axes)[0].figure.draw_without_rendering()
        assert bad in words(axes)
    assert [text.get_text() for text in drawn[0].get_legend().get_texts()] == sorted(set(labels))


def test_given_axes_are_used():
    fit, axes = fitted("gaussian"), Figure().subplots(2, 2)
    assert bm.plot.clusters(fit, ax=axes[0, 0]) is axes[0, 0]
    assert (bm.plot.pairs(fit, PAIR, axes=axes) == axes).all()
    assert (bm.plot.predictive(fit, draws=1, axes=axes) == axes.ravel()).all()
    assert bm.plot.profiles(fit, axes=axes[1, 1])[0] is axes[1, 1]


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("result must be.*best", lambda: bm.plot.clusters(searched())),
        ("columns names 'beak'", lambda: bm.plot.clusters(fitted("gaussian"), ["beak"])),
        ("columns must name one or two", lambda: bm.plot.clusters(fitted("gaussian"), SIZES.columns)),
        ("columns must name at least one", lambda: bm.plot.profiles(fitted("gaussian"), [])),
        ("'sex' is categorical", lambda: bm.plot.clusters(fitted("multimix"), ["sex"])),
        ("level must be", lambda: bm.plot.profiles(fitted("gaussian"), level=90)),
        ("ax must be", lambda: bm.plot.clusters(fitted("gaussian"), ax=Figure())),
        ("axes must hold 16", lambda: bm.plot.pairs(fitted("gaussian"), axes=Figure().subplots(2))),
        ("only categories", lambda: bm.plot.pairs(fitted("categories"))),
        ("FactorMixture", lambda: bm.plot.loadings(fitted("gaussian"))),
        ("ClusterWeighted", lambda: bm.plot.regression(fitted("gaussian"))),
        ("column must be a covariate", lambda: bm.plot.regression(fitted("regression"), "body_mass_g")),
        ("tables must be a list", lambda: bm.plot.predictive(SIZES, SIZES)),
        ("tables must have", lambda: bm.plot.predictive(MIXED, [SIZES])),
        ("search must be", lambda: bm.plot.criterion(fitted("gaussian"))),
        ("by must be", lambda: bm.plot.criterion(searched(), "cv_error")),
        ("models with factors", lambda: bm.plot.factor_heatmap(searched())),
        ("select_label_weight", lambda: bm.plot.label_weight(searched())),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("step", [0.1, 1, 25])
def test_every_bin_holds_as_many_steps_of_a_rounded_column(step):
    flat = pd.DataFrame({"x": step * np.tile(np.arange(20, 60), 5)})
    heights = bm.plot.predictive(flat, [flat]).flat[0].patches[0].get_data().values
    assert len(heights) == 20 and np.allclose(heights, 1 / 20)
