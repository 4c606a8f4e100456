"""The compiled search for frequent itemsets, and for the rules among them.

The search is Eclat (Zaki 2000): depth first, with the baskets of an itemset as a set of bits. Items are numbered
from the rarest, and the bits under each first item cover only the baskets that hold it, so they are short.

Itemsets form a tree, one row of `nodes` each, with the empty set in row 0. A node adds one item, larger than
its ancestors', to its parent. Its children are adjacent rows in order of item, so a search by halves finds any set.
"""

from typing import Any

import numpy as np

from bayesmix.compiled.jit import compile_with, inner, jit
from bayesmix.compiled.numerics import count_ones

PARENT, ITEM, COUNT, LENGTH, FIRST, END = range(6)
LONGEST = 40  # An itemset this long has more subsets than any memory holds.


@inner
def _with_room(table: np.ndarray, rows: int) -> np.ndarray:
    """The table, or a longer copy of it if it has fewer than this many rows."""
    if rows <= len(table):
        return table
    larger = np.empty((2 * rows, table.shape[1]), table.dtype)
    for row in range(len(table)):
        for column in range(table.shape[1]):
            larger[row, column] = table[row, column]
    return larger


@jit
def distinct_pairs(sizes: np.ndarray, codes: np.ndarray, n_items: int) -> tuple[np.ndarray, np.ndarray]:
    """The (row, item) pairs of baskets laid end to end, without repeats and without the negative codes of padding."""
    rows, items = np.empty(len(codes), np.int32), np.empty(len(codes), np.int32)
    seen_in = np.zeros(n_items, np.int64)
    start = size = 0
    for row in range(len(sizes)):
        for item in codes[start : start + sizes[row]]:
            if item >= 0 and seen_in[item] != row + 1:
                seen_in[item] = row + 1
                rows[size], items[size] = row, item
                size += 1
        start += sizes[row]
    return rows[:size], items[:size]


@jit
def item_counts(rows: np.ndarray, codes: np.ndarray, counts: np.ndarray, n_items: int) -> np.ndarray:
    """How many baskets hold each item, as (n_items,), from (row, code) pairs. Row r occurs `counts[r]` times."""
    totals = np.zeros(n_items, np.int64)
    for k in range(len(rows)):
        totals[codes[k]] += counts[rows[k]]
    return totals


@jit
def both_ways(rows: np.ndarray, codes: np.ndarray, ranks: np.ndarray, n_items: int, n_rows: int) -> Any:
    """Counting sorts of the pairs whose item `ranks[code]` is not negative: by item, and by row with items in order.

    Item i is in `item_rows[item_starts[i]:item_starts[i + 1]]`, and likewise for rows.
    """
    item_starts, row_starts = np.zeros(n_items + 2, np.int64), np.zeros(n_rows + 2, np.int64)
    for k in range(len(rows)):
        if ranks[codes[k]] >= 0:
            item_starts[ranks[codes[k]] + 2] += 1
            row_starts[rows[k] + 2] += 1
    for starts in (item_starts, row_starts):
        for k in range(1, len(starts)):
            starts[k] += starts[k - 1]
    item_rows, row_items = np.empty(item_starts[-1], np.uint32), np.empty(item_starts[-1], np.uint32)
    # Entry i + 1 begins as the start of group i, and filling the group moves it on to the start of the next.
    for k in range(len(rows)):
        rank = ranks[codes[k]]
        if rank >= 0:
            item_rows[item_starts[rank + 1]] = rows[k]
            item_starts[rank + 1] += 1
    for item in range(n_items):
        for row in item_rows[item_starts[item] : item_starts[item + 1]]:
            row_items[row_starts[row + 1]] = item
            row_starts[row + 1] += 1
    return item_starts[:-1], item_rows, row_starts[:-1], row_items


@inner
def _set_node(nodes: np.ndarray, node: int, parent: int, item: int, count: int) -> None:
    """Write the node as the parent's last child, with no children of its own."""
    nodes[node, PARENT] = parent
    nodes[node, ITEM] = item
    nodes[node, COUNT] = count
    nodes[node, LENGTH] = nodes[parent, LENGTH] + 1
    nodes[node, FIRST] = nodes[node, END] = 0
    if nodes[parent, FIRST] == 0:
        nodes[parent, FIRST] = node
    nodes[parent, END] = node + 1


@jit
def frequent_tree(
    item_starts: np.ndarray,
    item_rows: np.ndarray,
    row_starts: np.ndarray,
    row_items: np.ndarray,
    counts: np.ndarray,
    variables: np.ndarray,
    min_count: int,
    max_length: int,
    limit: int,
) -> np.ndarray:
    """The tree of itemsets in at least `min_count` baskets, or no rows if there are more than `limit`.

    The baskets come from `both_ways`, with only their frequent items. Row r occurs `counts[r]` times.
    """
    n_items = len(variables)
    nodes = np.zeros((n_items + 1024, 6), np.int64)
    for item in range(n_items):
        count = 0
        for row in item_rows[item_starts[item] : item_starts[item + 1]]:
            count += counts[row]
        _set_node(nodes, item + 1, np.int64(0), item, count)
    size = n_items + 1
    largest, n_planes = 0, 0
    for count in counts:
        largest = max(largest, count)
    while largest >> n_planes:
        n_planes += 1
    unread = row_starts.copy()  # Where each row's items after the current first item begin.
    together = np.zeros(n_items, np.int64)
    slots = np.empty(n_items, np.uint64)  # Each item's row of bits. Row 0 takes those of the infrequent.
    # For each depth: the next node to extend, the end of its siblings, and what to add to a node for its row of bits.
    cursor = np.empty(LONGEST, np.int64)
    stop = np.empty(LONGEST, np.int64)
    shift = np.empty(LONGEST, np.int64)

    for first in range(n_items if max_length > 1 else 0):
        rows = item_rows[item_starts[first] : item_starts[first + 1]]
        for row in rows:
            unread[row] += 1
            count = counts[row]
            for at in range(np.uint64(unread[row]), np.uint64(row_starts[row + 1])):
                together[row_items[at]] += count
        nodes = _with_room(nodes, size + n_items)
        start = size
        for item in range(n_items):
            slots[item] = 0
            if together[item] >= min_count and variables[item] != variables[first]:
                slots[item] = size - start + 1
                _set_node(nodes, size, first + 1, item, together[item])
                size += 1
            together[item] = 0
        if size - 1 > limit:
            return nodes[:0]
        if size - start < 2 or max_length == 2:
            continue

        # Plane b marks the baskets whose count has bit b set, so a weighted count is a sum of plain ones.
        words = (len(rows) + 63) // 64
        bits, planes = np.zeros((size - start + 1, words), np.int64), np.zeros((n_planes, words), np.int64)
        for k, row in enumerate(rows):
            for at in range(np.uint64(unread[row]), np.uint64(row_starts[row + 1])):
                bits[slots[row_items[at]], k >> 6] |= 1 << (k & 63)
            for plane in range(n_planes):
                planes[plane, k >> 6] |= ((counts[row] >> plane) & 1) << (k & 63)

        depth = 0
        cursor[0], stop[0] = start, size
        shift[0] = 1 - start
        while depth >= 0:
            node = cursor[depth]
            if node + 1 >= stop[depth]:
                depth -= 1
                continue
            cursor[depth] += 1
            start, free = size, stop[depth] + shift[depth]
            if size + n_items > len(nodes) or free + stop[depth] - node > len(bits):
                nodes, bits = _with_room(nodes, size + n_items), _with_room(bits, free + stop[depth] - node)
            left = np.uint64(node + shift[depth])  # An unsigned index needs no check for wrapping round.
            for sibling in range(node + 1, stop[depth]):
                item, right = nodes[sibling, ITEM], np.uint64(sibling + shift[depth])
                if variables[item] == variables[nodes[node, ITEM]]:
                    continue
                count = 0
                for plane in range(n_planes):
                    ones = 0
                    for word in range(words):
                        ones += count_ones(bits[left, word] & bits[right, word] & planes[plane, word])
                    count += ones << plane
                if count >= min_count:
                    for word in range(words):
                        bits[free + size - start, word] = bits[left, word] & bits[right, word]
                    _set_node(nodes, size, node, item, count)
                    size += 1
            if size > start:
                length = nodes[start, LENGTH]
                # Every subset of a frequent set is frequent, so one long set shows early that the limit will be passed.
                if size - 1 > limit or length >= LONGEST or (max_length >= LONGEST and (1 << length) - 1 > limit):
                    return nodes[:0]
                if length < max_length:
                    depth += 1
                    cursor[depth], stop[depth] = start, size
                    shift[depth] = free - start
    return nodes[:size] if size - 1 <= limit else nodes[:0]


@inner
def _find(nodes: np.ndarray, items: np.ndarray, chosen: int) -> int:
    """The node of the set of `items[k]` for each bit k of `chosen`, which must be in the tree."""
    node, k = 0, 0
    while chosen >> k:
        if (chosen >> k) & 1:
            low, high = nodes[node, FIRST], nodes[node, END] - 1
            while low < high:
                middle = (low + high) >> 1
                if nodes[middle, ITEM] < items[k]:
                    low = middle + 1
                else:
                    high = middle
            node = low
        k += 1
    return node


def _confident_rules(
    nodes: np.ndarray, allowed: np.ndarray, min_confidence: float, max_consequent: int, limit: int
) -> np.ndarray:
    """Rows of (antecedent, consequent, union) nodes, with consequents of `allowed` items. Stops once past `limit`."""
    rules = np.empty((1024, 3), np.int64)
    items = np.empty(LONGEST, np.int64)
    pending = np.empty(LONGEST * LONGEST, np.int64)
    size = 0
    for union in range(1, len(nodes)):
        length, node = nodes[union, LENGTH], union
        for k in range(length - 1, -1, -1):
            items[k], node = nodes[node, ITEM], nodes[node, PARENT]
        # Moving an item to the consequent never raises confidence, so only a rule that holds is extended.
        pending[0], waiting = 0, 1
        while waiting and length > 1:
            waiting -= 1
            base = pending[waiting]
            for k in range(length):
                if base >> k or not allowed[items[k]]:
                    continue
                chosen = base | (1 << k)
                antecedent = _find(nodes, items, ((1 << length) - 1) ^ chosen)
                if nodes[union, COUNT] / nodes[antecedent, COUNT] < min_confidence:
                    continue
                rules = _with_room(rules, size + 1)
                rules[size, 0] = antecedent
                rules[size, 1] = _find(nodes, items, chosen)
                rules[size, 2] = union
                size += 1
                if size > limit:
                    return rules[:size]
                if count_ones(chosen) < min(max_consequent, length - 1):
                    pending[waiting] = chosen
                    waiting += 1
    return rules[:size]


# Without fast arithmetic a quotient is rounded once, so 7 / 25 is the very number that is written 0.28.
confident_rules = compile_with(_confident_rules, nogil=True)
