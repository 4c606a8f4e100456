"""Notes on columns that may mean something else than their values show. Only the user can know."""

from collections import defaultdict
from collections.abc import Hashable, Iterator

from bayesmix._support.checks import listing
from bayesmix.clustering.reading import QUANTITIES, SCALE_POINTS, Kind, Reading
from bayesmix.data.columns import Columns, numbers
from bayesmix.data.identifiers import is_code_name
from bayesmix.data.table import Table

FEWEST_POINTS = 4  # Three shared levels are as often "yes", "no" and "unsure".
FEWEST_ITEMS = 3


def hints(table: Table, reading: Reading, categorical: Columns) -> list[str]:
    return [*_codes(table, reading), *_scales(table, reading, categorical)]


def _codes(table: Table, reading: Reading) -> Iterator[str]:
    """Codes come in clumps, such as a town's postcodes, and as a measurement each clump is a cluster."""
    for column in reading.of(*QUANTITIES):
        if is_code_name(str(column)) and not table.sparse and not (numbers(table.pilot.cells, (column,)) % 1 > 0).any():
            yield (
                f"column {column!r} is named like a code, but is read as a quantity, which can make clusters of its "
                "own; if it is a code, leave it out or name it in categorical="
            )


def _scales(table: Table, reading: Reading, categorical: Columns) -> Iterator[str]:
    """Without an order there is no latent trait, so only clusters can explain why answers go together."""
    sharing: dict[frozenset[Hashable], list[Hashable]] = defaultdict(list)
    for column in reading.of(Kind.NOMINAL):
        if column not in categorical:
            sharing[frozenset(table.levels(column))].append(column)
    for levels, columns in sharing.items():
        if FEWEST_POINTS <= len(levels) <= SCALE_POINTS and len(columns) >= FEWEST_ITEMS:
            yield (
                f"columns {listing(columns)} share their levels, which are read as having no order; if they are a "
                "rating scale, number them or make them ordered categoricals, or a gradient may be cut into clusters"
            )
