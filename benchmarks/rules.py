"""From a list of baskets to a table of rules: bayesmix against mlxtend and pyfim.

Run `python -m benchmarks.rules` after `pip install mlxtend pyfim`. Times are CPU seconds, the least of several
runs taken in turn, so that other work on the machine counts against no one. All three must find the same rules.
"""

import time
from collections.abc import Callable
from functools import partial

import pandas as pd

from bayesmix import rules
from benchmarks.common import FOLDER

SUPPORT, CONFIDENCE = 0.001, 0.5
Baskets = list[list[str]]


def ours(baskets: Baskets) -> pd.DataFrame:
    return rules.mine(baskets, SUPPORT, CONFIDENCE)


def pyfim(baskets: Baskets) -> pd.DataFrame:
    import fim

    # Mode "o" counts support over the whole rule, as the others do, and not over its antecedent.
    found = fim.arules(baskets, supp=100 * SUPPORT, conf=100 * CONFIDENCE, zmin=2, report="ascl", mode="o")
    return pd.DataFrame(found, columns=["consequent", "antecedents", "count", "support", "confidence", "lift"])


def mlxtend(miner: str, baskets: Baskets) -> pd.DataFrame:
    from mlxtend import frequent_patterns
    from mlxtend.preprocessing import TransactionEncoder

    table = pd.DataFrame((encoder := TransactionEncoder()).fit_transform(baskets), columns=encoder.columns_)
    options = {"low_memory": True} if miner == "apriori" else {}  # It otherwise holds every candidate for every basket.
    frequent = getattr(frequent_patterns, miner)(table, min_support=SUPPORT, use_colnames=True, **options)
    # mlxtend divides two rounded supports, and would lose rules that are exactly at the threshold.
    found = frequent_patterns.association_rules(
        frequent, len(table), min_threshold=CONFIDENCE - 1e-9, return_metrics=["support", "confidence", "lift"]
    )
    return found[found["consequents"].map(len) == 1]


def _pairs(found: pd.DataFrame) -> set[tuple[frozenset[str], frozenset[str]]]:
    heads = found["consequents"] if "consequents" in found else [[item] for item in found["consequent"]]
    return set(zip(map(frozenset, found["antecedents"]), map(frozenset, heads), strict=True))


def _race(miners: dict[str, Callable[[Baskets], pd.DataFrame]], baskets: Baskets, rounds: int) -> dict[str, float]:
    expected, seconds = _pairs(ours(baskets)), dict.fromkeys(miners, float("inf"))
    for _ in range(rounds):
        for name, miner in miners.items():
            start = time.process_time()
            found = miner(baskets)
            seconds[name] = min(seconds[name], time.process_time() - start)
            if _pairs(found) != expected:
                raise RuntimeError(f"{name} finds {len(found):,} rules, which are not bayesmix's {len(expected):,}")
    return seconds


def main() -> None:
    groceries = rules.read_baskets(FOLDER / "groceries.txt")
    slow = {f"mlxtend {miner}": partial(mlxtend, miner) for miner in ("fpgrowth", "apriori", "hmine")}
    mlxtend("fpgrowth", groceries[:2])  # Imports stay out of the timings.
    for copies in (1, 10):
        baskets = [list(basket) for _ in range(copies) for basket in groceries]
        seconds = _race({"bayesmix": ours, "pyfim": pyfim}, baskets, 7) | _race(dict(slow), baskets, 1)
        print(f"groceries × {copies}: {len(baskets):,} baskets, {len(ours(baskets)):,} rules")
        for name, taken in seconds.items():
            print(f"  {name:<18}{taken:8.3f} s{taken / seconds['bayesmix']:8.2f} × bayesmix's time", flush=True)


if __name__ == "__main__":
    main()
