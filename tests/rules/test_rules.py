from fractions import Fraction
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import sparse, stats

from bayesmix import datasets, rules
from tests import reference

RECORDS = reference.records("rules", "association_rules")
SHOP = [["a", "b"], ["a", "b", "c"], ["b"], ["a", "c"], [], ["a", "b", "c"]]


def by_sides(found, column="count"):
    result = dict(zip(zip(found["antecedents"], found["consequents"], strict=True), found[column], strict=True))
    assert len(result) == len(found)
    return result


def as_lists(present):
    return [np.flatnonzero(row).tolist() for row in present]


def naive_itemsets(baskets, counts, support, max_length):
    tally = {}
    for basket, count in zip(baskets, counts, strict=True):
        for size in range(1, min(len(basket), max_length) + 1):
            for subset in map(frozenset, combinations(basket, size)):
                tally[subset] = tally.get(subset, 0) + count
    return {subset: count for subset, count in tally.items() if Fraction(count, sum(counts)) >= support}


def naive_measures(both, a, b, n, s, c):
    """McNicholas's formulas as he gives them, in exact arithmetic."""
    pa, pb, pab = Fraction(a, n), Fraction(b, n), Fraction(both, n)
    lift, upper = pab / (pa * pb), 1 / max(pa, pb)
    lower = max((pa + pb - 1) / (pa * pb), 4 * s / (1 + s) ** 2, s / (pa * pb), c / pb)
    free = max(pa + pb - 1, Fraction(1, n)) / (pa * pb)
    agree, differ = both * (n - a - b + both), (a - both) * (b - both)
    return {
        "count": both,
        "support": pab,
        "confidence": pab / pa,
        "expected_confidence": pb,
        "lift": lift,
        "lift_min": lower,
        "lift_max": upper,
        "standardized_lift": (lift - lower) / (upper - lower) if upper > lower else lift > 1,
        "standardized_lift_free": (lift - free) / (upper - free) if upper > free else lift > 1,
        "odds_ratio": agree / differ if differ else np.inf if agree else np.nan,
        "interestingness": (lift**2 - 1) * (pa * pb) ** 3,
    }


@pytest.mark.parametrize("seed", range(120))
def test_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.choice([1, 5, 25, 40, 200]), rng.integers(1, 7)
    present = rng.random((n, m)) < rng.choice([0.1, 0.4, 0.7, 0.9, 1], m)
    counts = [1, *rng.integers(0, 12, n - 1).tolist()] if seed % 3 == 0 else [1] * n
    s, c = Fraction(int(rng.integers(1, 13)), 25), Fraction(int(rng.integers(0, 11)), 10)
    negations, max_length, max_consequent = bool(seed % 2), rng.choice([2, 3, None, None]), rng.choice([1, 2, None])
    heads = [0, m - 1] if seed % 5 == 0 else None
    baskets = [[j if row[j] else f"not {j}" for j in range(m) if row[j] or negations] for row in present]
    options = {"negations": negations, "counts": counts, "max_length": max_length}

    frequent = naive_itemsets(baskets, counts, s, max_length or m)
    sets = rules.itemsets(present, float(s), **options)
    assert (dict(zip(sets["itemsets"], sets["count"], strict=True)), len(sets)) == (frequent, len(frequent))

    expected = {
        (union - right, right): naive_measures(both, frequent[union - right], frequent[right], sum(counts), s, c)
        for union, both in frequent.items()
        for size in range(1, min(max_consequent or m, len(union) - 1) + 1)
        for right in map(frozenset, combinations(union, size))
        if Fraction(both, frequent[union - right]) >= c and (heads is None or right <= set(heads))
    }
    options |= {"max_consequent": max_consequent, "consequent": heads, "interest": (2, 3)}
    found = rules.mine(present, float(s), float(c), **options)
    assert by_sides(found).keys() == expected.keys()
    if expected:
        wanted = pd.DataFrame([expected[sides] for sides in by_sides(found)]).astype(float)
        np.testing.assert_allclose(found[wanted.columns], wanted, rtol=1e-10, atol=1e-12)
    assert found[["standardized_lift", "standardized_lift_free"]].stack().between(0, 1).all()
    assert found["standardized_lift"].round(9).is_monotonic_decreasing

    unions = [left | right for left, right in by_sides(found)]
    distinct = set(unions)
    kept = [at for at, union in enumerate(unions) if not any(union < other for other in distinct)]
    assert rules.prune_contained(found).index.tolist() == kept


def test_thresholds_are_exact_in_whole_counts():
    for n in (25, 49, 100):
        for k in range(1, n + 1, 3):
            baskets = [["a", "b"]] * k + [["a"]] * (n - k)
            assert len(rules.mine(baskets, k / n, k / n, consequent="b")) == 1
            assert rules.itemsets(baskets, min(np.nextafter(k / n, 2), 1))["length"].max() == 1 + (k == n)
    assert len(rules.mine([["a", "b"]] * 7 + [["a"]] * 18, 0.28, 0.28)) == 2


@reference.needs_reference
@pytest.mark.parametrize("record", RECORDS, ids=lambda record: f"{record['data']}-{record['min_support']}")
def test_against_arules(record):
    baskets, counts = reference.FOLDER / "groceries.txt", None
    if record["data"] != "groceries":
        baskets, counts = reference.table(record["data"]), "count"

    def name(item):
        return item if counts is None else f"question_{item[1]}={'yes' if item[0] == 'y' else 'no'}"

    assert len(rules.itemsets(baskets, record["min_support"], counts=counts)) == record["n_frequent_itemsets"]
    found = rules.mine(baskets, record["min_support"], record["min_confidence"], counts=counts)
    assert len(found) == record["n_rules"]
    leaders = [rule["standardized_lift"] for rule in record["top_by_standardized_lift"]]
    np.testing.assert_allclose(found["standardized_lift"].head(10), leaders)
    for measure in ("count", "support", "confidence", "lift", "standardized_lift"):
        values = by_sides(found, measure)
        for rule in record["top_by_lift"] + record["top_by_standardized_lift"]:
            sides = frozenset(map(name, rule["antecedent"])), frozenset([name(rule["consequent"])])
            assert values[sides] == pytest.approx(rule[measure], abs=1e-9)


def test_every_form_of_input_gives_the_same_table():
    present = np.random.default_rng(0).random((150, 5)) < 0.5
    lists, expected = as_lists(present), rules.mine(present, 0.05, 0.4)
    pairs = [(f"b{row}", item) for row, basket in enumerate(lists) for item in basket or [None]]
    long = pd.DataFrame(pairs, columns=["receipt", "item"]).sample(frac=1, random_state=0)
    table = pd.DataFrame(present)
    forms = [lists[::-1], map(set, lists), [[*basket, None, *basket] for basket in lists], pd.Series(lists)]
    forms += [sparse.csr_array(3 * present), sparse.csc_matrix(present), rules.from_long(long, "receipt", "item")]
    forms += [table, table.astype(float), table.astype("boolean"), table.astype(pd.SparseDtype(bool))]
    assert len(expected) > 20
    for form in forms:
        assert_frame_equal(rules.mine(form, 0.05, 0.4), expected)
    patterns = table.value_counts().reset_index()
    assert_frame_equal(rules.mine(patterns, 0.05, 0.4, counts="count"), expected)
    assert_frame_equal(rules.mine(patterns.iloc[:, :5], 0.05, 0.4, counts=patterns["count"][::-1]), expected)
    with pytest.warns(UserWarning, match="from_long"):
        rules.mine(long)


def test_a_missing_answer_is_neither_an_item_nor_its_negation():
    table = pd.DataFrame({"pet": ["cat", "dog", "eel", None], "rooms": [1, 2, 2, np.nan]})
    found = rules.itemsets(table, 0.25, negations=["pet=cat"])
    counts = {tuple(sorted(items)): count for items, count in zip(found["itemsets"], found["count"], strict=True)}
    singles = {("pet=cat",): 1, ("pet=dog",): 1, ("pet=eel",): 1, ("not pet=cat",): 2, ("rooms=1",): 1, ("rooms=2",): 2}
    pairs = {("pet=cat", "rooms=1"): 1, ("pet=dog", "rooms=2"): 1, ("pet=eel", "rooms=2"): 1}
    assert counts == singles | pairs | {("not pet=cat", "rooms=2"): 2}


def test_measurements_are_cut_at_quantiles():
    found = rules.itemsets(pd.DataFrame({"x": [*np.arange(9) + 0.5, np.nan]}), bins=3)
    assert {item for (item,) in found["itemsets"]} == {"x=(-inf, 2.5]", "x=(2.5, 5.5]", "x=(5.5, inf)"}
    assert found["count"].tolist() == [3, 3, 3]


def test_rules_describe_a_clustering():
    penguins = datasets.load("penguins")
    items, labels = penguins.drop(columns="species"), penguins["species"]
    found = rules.describe(items, SimpleNamespace(labels=labels[::-1]))
    assert_frame_equal(found, rules.describe(items, labels.tolist()))
    assert found["component"].is_monotonic_increasing and set(found["component"]) == set(labels)
    on_island = (items["island"] == "Torgersen").sum()
    sides = frozenset(["island=Torgersen"]), frozenset(["component=Adelie"])
    assert by_sides(found, "confidence")[sides] == 1
    assert by_sides(found, "recall")[sides] == on_island / (labels == "Adelie").sum()
    with pytest.raises(ValueError, match="one value for each of the 344"):
        rules.describe(items, labels[:5])


def test_intervals_cover_the_truth_and_repeat():
    truth = np.array([0.25, 0.1, 0.2, 0.45])
    cells = np.random.default_rng(0).multinomial(400, truth, 400)
    patterns = [["a", "b"], ["a"], ["b"], []]
    one = rules.mine(patterns, 0.05, 0.3, counts=cells[0], consequent="b")
    many = one.iloc[[0] * 400].assign(
        count=cells[:, 0], antecedent_count=cells[:, :2].sum(axis=1), consequent_count=cells[:, ::2].sum(axis=1)
    )
    found = rules.intervals(many, 0.9, seed=1)
    exact = naive_measures(100, 140, 180, 400, Fraction(1, 20), Fraction(3, 10))
    for name in ("confidence", "lift", "standardized_lift", "standardized_lift_free"):
        covered = (found[f"{name}_lower"] <= float(exact[name])) & (float(exact[name]) <= found[f"{name}_upper"])
        assert covered.mean() == pytest.approx(0.9, abs=3 * np.sqrt(0.9 * 0.1 / 400))
    assert_frame_equal(found, rules.intervals(many, 0.9, seed=1))


def test_the_three_tests_match_scipy():
    rng = np.random.default_rng(0)
    present = (rng.random((500, 1)) < 0.5) ^ (rng.random((500, 4)) < [0.02, 0.05, 0.2, 0.4])
    found = rules.mine(present, 0.1, 0.5, max_length=3)
    p = []
    for rule in found.itertuples():
        both, a, b = rule.count, rule.antecedent_count, rule.consequent_count
        siblings = found.loc[found["antecedents"] == rule.antecedents, "count"]
        p.append(
            [
                stats.fisher_exact([[both, a - both], [b - both, 500 - a - b + both]], alternative="greater").pvalue,
                stats.chisquare(siblings).pvalue if len(siblings) > 1 else 0,
                stats.binomtest(both, a, 0.7, alternative="greater").pvalue,
            ]
        )
    assert found["n_candidates"].eq((4 + 6) * 4).all()
    for options, tests in (({}, [0]), ({"differing": True}, [0, 1]), ({"confidence": 0.7}, [0, 2])):
        q = stats.false_discovery_control(np.r_[np.array(p)[:, tests].max(axis=1), np.ones(40 - len(p))])[: len(p)]
        kept = rules.prune_by_tests(found, 0.4, **options)
        assert len(kept) and kept.index.tolist() == np.flatnonzero(q <= 0.4).tolist()
        np.testing.assert_allclose(kept["q_value"], q[q <= 0.4])


def test_independent_items_rarely_yield_a_discovery():
    rng = np.random.default_rng(0)
    mined = [rules.mine(rng.random((300, 15)) < 0.3, 0.02, 0.6) for _ in range(100)]
    assert min(map(len, mined)) > 0
    assert sum(len(rules.prune_by_tests(found)) > 0 for found in mined) <= 5


def test_no_rules_is_an_empty_table_that_still_works():
    found = rules.mine([["a"], ["b"], []], 0.9)
    assert list(found) == list(rules.mine(SHOP, 0.1, 0.1))
    for step in (rules.intervals, rules.prune_contained, rules.prune_by_tests):
        assert step(found).empty
    assert rules.describe([["a"], ["a"]], [0, 1]).empty


def test_limits_are_exact():
    total = len(rules.mine(SHOP, 0.1, 0.1))
    assert len(rules.mine(SHOP, 0.1, 0.1, limit=total)) == total
    assert len(rules.itemsets(SHOP, limit=7)) == 7
    with pytest.raises(ValueError, match="raise min_confidence"):
        rules.mine(SHOP, 0.1, 0.1, limit=total - 1)
    with pytest.raises(ValueError, match="raise min_support"):
        rules.itemsets(SHOP, limit=6)


@pytest.mark.parametrize(
    ("baskets", "options", "message"),
    [
        (SHOP, {"min_support": 0}, "min_support.*raise it"),
        (np.ones((50, 300), bool), {}, "raise min_support"),
        (np.ones((50, 300), bool), {"max_length": 5, "limit": 10}, "raise min_support"),
        (SHOP, {"min_support": 10}, "min_support"),
        (SHOP, {"min_confidence": np.nan}, "min_confidence"),
        (SHOP, {"max_length": 1}, "max_length"),
        (SHOP, {"consequent": "z"}, "consequent names 'z'"),
        (SHOP, {"interest": 2}, "interest"),
        (SHOP, {"counts": [1, 1, 0.5, 1, 1, 1]}, "0.5 in row 2"),
        (SHOP, {"counts": [1]}, "one value for each"),
        (SHOP, {"counts": [0] * 6}, "no baskets"),
        ([], {}, "no baskets"),
        (["ab", "c"], {}, "basket 0"),
        ([[["a"]]], {}, "hashable"),
        ([[True, False]], {}, "True and False"),
        ([["a", "not a"]], {"negations": True}, "'not a'"),
        (np.array([[1, np.nan]]), {}, "row 0, column 1"),
        (pd.DataFrame({"x": [0.1, 0.2, 0.3]}), {}, "'x' holds measurements.*bins"),
        (pd.DataFrame({"x": ["a"]}), {"counts": "n"}, "counts names 'n'"),
    ],
)
def test_bad_input_is_named(baskets, options, message):
    with pytest.raises(ValueError, match=message):
        rules.mine(baskets, **options)


def test_other_kinds_of_table_are_taken_or_refused_truly():
    import dask.dataframe as dd
    import pyarrow as pa

    long = pd.DataFrame({"receipt": [1, 1, 2], "item": ["tea", "milk", "tea"]})
    assert rules.from_long(pa.table(long), "receipt", "item").tolist() == [["tea", "milk"], ["tea"]]
    with pytest.raises(ValueError, match=r"pass data.compute\(\)"):
        rules.mine(dd.from_pandas(long, npartitions=1))
