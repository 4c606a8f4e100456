"""How many independent rows a table is worth, where that is fewer than its weights add up to.

BIC takes each unit of weight for new evidence, and so would give a component to any few heavy rows that lie together.
"""

import numpy as np

from bayesmix.clustering.reading import Kind, Reading
from bayesmix.data.columns import Columns, numbers
from bayesmix.data.table import Table

NEGLIGIBLE = 0.8  # A table that is worth a larger share of its weight is taken as it stands.
BEYOND_CHANCE = 100  # times as many equal rows as rounding would give if the columns were independent


def share(table: Table, reading: Reading) -> tuple[float, list[str]]:
    """The share of the pilot's weight that counts as evidence, and what the user must be told of that.

    Survey weights are worth (Σ w)² / Σ w² rows (Kish 1965). Copies of a row are worth one.
    """
    weight = table.pilot.weight
    if table.surveyed:
        kish = float(weight.sum() / table.pilot_variance().sum())
        said = (
            f"the survey weights are so unequal that the {table.n:,.0f} rows tell as much as {kish * table.n:,.0f}, "
            "and the number of clusters was judged by that; trimming the largest weights may show more"
        )
        return kish if kish < NEGLIGIBLE else 1.0, [said] * (kish < 0.5)
    if not copied(table, reading.of(Kind.MEASUREMENT)):
        return 1.0, []
    distinct = float(len(weight) / weight.sum())
    return distinct, [
        "whole rows repeat far more often than rounding explains, so the number of clusters was judged as if there "
        f"were only {distinct * table.n:,.0f} rows"
    ]


def copied(table: Table, measurements: Columns) -> bool:
    """Whether many rows are copies of others, by weight or by repetition, and not equal through rounding.

    Rounding ties single columns far more often than whole rows. With only one measurement there is no telling.
    """
    weight = table.pilot.weight
    if len(measurements) < 2 or len(weight) >= NEGLIGIBLE * weight.sum() or table.roles.group is not None:
        return False
    pairs, same_row = weight.sum() ** 2, weight @ weight
    by_chance = 1.0
    for values in numbers(table.pilot.cells, measurements).T:
        totals = np.bincount(np.unique(values, return_inverse=True)[1], weight)
        by_chance *= (totals @ totals - same_row) / pairs  # that two different rows agree in this column
    return bool((same_row - weight.sum()) / pairs > BEYOND_CHANCE * by_chance)
