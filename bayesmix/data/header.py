"""Finding the column names among a file's first records."""

from collections import Counter
from itertools import pairwise

from bayesmix.data.cells import MISSING, is_amount, is_number
from bayesmix.data.text import Record, option

ROW_NAMES = "row_name"  # The name given to a first column that has none, as R and pandas write row labels.


def find_header(sample: list[Record], unit: str, notes: list[str]) -> int:
    """The position of the column names among records that are not blank. Those above it are titles."""
    filled = [sum(map(bool, cells)) for _, cells in sample]
    width = sorted(filled)[len(filled) * 3 // 4]

    def is_title(at: int) -> bool:
        (line, cells), (next_line, below) = sample[at : at + 2]
        if filled[at] >= width or (not cells[0] and filled[at] == width - 1):
            return False
        if 2 * filled[at] <= width or (next_line > line + 1 and len(cells) < len(below)):
            return True
        # Group names or export details: a fuller row of words follows, and then numbers.
        words = not any(is_number(cell) or (cell and cell in MISSING) for cell in below)
        return words and filled[at + 1] > filled[at] and any(_numeric_columns(sample[at + 2 :]))

    at = next((at for at in range(len(sample) - 1) if not is_title(at)), len(sample) - 1)
    line, names = sample[at]
    if at:
        title = next(filter(None, sample[0][1]))[:60]
        notes.append(
            f"the column names were taken from {unit} {line}, and the text above it skipped ({title!r}); "
            "header= (--header) chooses another"
        )
    _check_not_data(line, names, sample[at + 1 :], unit, notes)
    return at


def _numeric_columns(sample: list[Record]) -> list[bool]:
    votes = [0] * max((len(cells) for _, cells in sample), default=0)
    for _, cells in sample[:20]:
        for column, cell in enumerate(cells):
            votes[column] += 0 if cell in MISSING else 1 if is_number(cell) else -1
    return [vote > 0 for vote in votes]


def _check_not_data(line: int, names: list[str], below: list[Record], unit: str, notes: list[str]) -> None:
    """Refuse to lose the first row of a file that has no header."""
    over_numbers = [name for name, numeric in zip(names, _numeric_columns(below), strict=False) if numeric]
    over_numbers = [name for name in over_numbers if name not in MISSING]
    if over_numbers:
        if not all(map(is_number, over_numbers)):
            return
        if all(name.isascii() and name.isdigit() and len(name) < 10 for name in over_numbers):
            steps = {int(b) - int(a) for a, b in pairwise(over_numbers)}
            counted = over_numbers == [str(number) for number in range(len(over_numbers))] and len(over_numbers) > 1
            if counted or (len(over_numbers) > 2 and len(steps) == 1 and min(steps) > 0):  # Years, or wavelengths.
                notes.append(f"the numbers on {unit} {line} were taken as names; if not, use {option('header', False)}")
                return
    else:
        recurring = sum(any(cells[at : at + 1] == [name] for _, cells in below) for at, name in enumerate(names))
        if len(names) / 2 < recurring < len(names):
            notes.append(f"most names on {unit} {line} recur as values; if it is data, use {option('header', False)}")
        elif recurring < len(names) and any(map(is_amount, names)):
            notes.append(f"the amounts on {unit} {line} were taken as names; if not, use {option('header', False)}")
        if recurring < len(names):
            return
    fixes = [f"{option('header', False)} if the file has no names", f"{option('header', line)} if these are they"]
    if line > 1 and len(names) == 2 and "".join(names).lstrip("-").isdigit():
        fixes.append(f"{option('decimal', ',')} if it holds one number")
    raise ValueError(f"{unit} {line} looks like data, not column names; use {', or '.join(fixes)}")


def lacks_first_name(names: list[str], below: list[Record]) -> bool:
    """Whether the header is one short because each row starts with its label, as R's `write.table` has it."""
    if not below or any(len(cells) != len(names) + 1 for _, cells in below):
        return False
    return any(cells[-1] for _, cells in below) and len({cells[0] for _, cells in below}) == len(below)


def distinct_names(names: list[str], notes: list[str]) -> list[str]:
    """The names, with a number after each repeat."""
    taken, seen = set(names), Counter[str]()
    result = []
    for name in names:
        seen[name] += 1
        new = name
        if seen[name] > 1:
            new = next(free for number in range(2, len(names) + 2) if (free := f"{name}_{number}") not in taken)
            taken.add(new)
            notes.append(f"more than one column is named {name!r}; a later one is now {new!r}")
        result.append(new)
    return result
