"""How every command reads and writes tables."""

import argparse
import re
import sys
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmix._support.atomic import atomic
from bayesmix._support.checks import listing
from bayesmix.data.files import read
from bayesmix.data.sources import FilePath
from bayesmix.data.spellings import column_named

_READ_OPTIONS = ("encoding", "delimiter", "decimal", "header", "sheet", "missing", "text")
# A spreadsheet runs a cell that starts so, unless it is just a signed number or a lone sign.
_FORMULA = re.compile(r"(?![-+]?\d*\.?\d*([eE][-+]?\d+)?\Z)(\s*[-+=@]|[\t\r])")


def add_read_options(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `bayesmix.read`."""
    group = parser.add_argument_group("reading the file", "Needed only if a message asks for one.")
    group.add_argument("--encoding", metavar="NAME", help="text encoding, such as cp1251")
    group.add_argument("--delimiter", metavar="CHAR", help="one character, 'tab' or 'space'")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="decimal mark: '.' or ','")
    names = group.add_mutually_exclusive_group()
    names.add_argument("--header", type=int, metavar="LINE", help="line of the column names, counted from 1")
    names.add_argument("--no-header", dest="header", action="store_const", const=False, help="there are no names")
    group.add_argument("--sheet", metavar="NAME", help="sheet of an Excel workbook")
    group.add_argument("--missing", action="append", metavar="WORD", help="also means a missing value (repeatable)")
    group.add_argument("--text", action="append", metavar="COL", help="keep this column as written (repeatable)")


def read_options(args: argparse.Namespace) -> dict[str, Any]:
    """The reading options that the user gave."""
    return {name: value for name in _READ_OPTIONS if (value := getattr(args, name)) is not None}


def check_outputs(args: argparse.Namespace, *inputs: FilePath) -> None:
    """Better now than after a long search."""
    taken = {Path(path).expanduser().resolve(): "an input" for path in inputs}
    for flag in ("out", "save", "report"):
        if not (path := getattr(args, flag, None)):
            continue
        target = Path(path).expanduser()
        if not target.parent.is_dir() or target.is_dir():
            raise ValueError(f"--{flag} {path}: not a file in a folder that exists")
        if target.exists() and not target.is_file():  # a stream, such as /dev/stdout
            continue
        if target.resolve() in taken:
            raise ValueError(f"--{flag} {path} would overwrite {taken[target.resolve()]}")
        taken[target.resolve()] = f"the file of --{flag}"


def read_table(
    args: argparse.Namespace, path: FilePath, *, unused: Sequence[Any] = (), text: Sequence[Any] = ()
) -> pd.DataFrame:
    """`text` columns are kept as written. So is an `unused` one if its cells would stop the file from being read."""
    options: dict[str, Any] = {**read_options(args), "text": [*(args.text or ()), *text]}
    try:
        return read(path, **options)
    except ValueError as error:
        blamed = [
            name for name in unused if name not in text and f"column {name!r}".casefold() in str(error).casefold()
        ]
        if not blamed:
            raise
    return read_table(args, path, unused=unused, text=[*text, *blamed])


def column_of(frame: pd.DataFrame, flag: str, name: str) -> Any:
    """The column that a flag names, in any letter case if only one fits."""
    column = column_named(name, frame.columns)
    if column is None:
        alike = [own for own in frame.columns if column_named(name, [own]) is not None]
        if alike:
            raise ValueError(f"{flag} {name}: that could be any of {listing(alike)}; write it in the same letter case")
        raise ValueError(f"{flag} {name}: the file has no such column; it has {listing(frame.columns, 12)}")
    return column


def with_codes_as_written(args: argparse.Namespace, frame: pd.DataFrame, used: Collection[Any]) -> pd.DataFrame:
    """Whole numbers and text that the model did not use may be codes, such as 00123 or NA, which the output keeps."""

    def may_be_codes(values: pd.Series) -> bool:
        if values.dtype.kind in "iuf":
            return bool((values.dropna() % 1 == 0).all())
        return pd.api.types.infer_dtype(values) == "string"

    codes = [name for name, values in frame.items() if name not in used and may_be_codes(values)]
    if not codes or not Path(args.file).expanduser().is_file():  # A pipe cannot be read twice.
        return frame
    with warnings.catch_warnings(action="ignore"):  # The first reading gave the notes.
        written = read_table(args, args.file, unused=list(frame), text=codes)
    return pd.DataFrame({name: (written if name in codes else frame)[name] for name in frame})


def write_csv(frame: pd.DataFrame, path: FilePath | None) -> None:
    """Write a table atomically, or to standard output. Text that a spreadsheet would run gets an apostrophe."""
    safe = frame.set_axis(range(frame.shape[1]), axis=1)
    for position, values in safe.items():
        if values.dtype.kind not in "biufcmM":
            safe[position] = pd.Series([_as_text(value) for value in values], index=safe.index, dtype=object)
    header = [_as_text(str(name)) for name in frame.columns]
    if path is None:
        if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")  # The locale's encoding may lack letters that the cells have.
        safe.to_csv(sys.stdout, index=False, header=header, lineterminator="\n")
        return
    with atomic(path) as temporary:
        # CRLF, as RFC 4180 has it, also makes the csv module quote a cell that holds either character.
        safe.to_csv(temporary, index=False, header=header, encoding="utf-8", lineterminator="\r\n")


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
