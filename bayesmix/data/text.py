"""From the bytes of a delimited file to its records: encoding, line ends, delimiter and quotes."""

import codecs
import importlib.util
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import Any

# A record is the line on which it starts, counted from 1, and its cells.
Record = tuple[int, list[str]]
SAMPLE = 200  # Records from which a file's layout is judged.

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DELIMITERS = "\t;|,"  # Ties go to the earlier: a comma is the likeliest to be part of a value.
_TITLES = 5  # the most lines above a table


def _own_csv() -> Any:
    """The csv module refuses long cells, by a limit that the whole process shares. A second copy has its own."""
    spec: Any = importlib.util.find_spec("_csv")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(2**31 - 1)
    return module


csv = _own_csv()


def option(name: str, value: Any) -> str:
    """An option as it is written in Python and on the command line, for a message."""
    if value is False:
        return f"{name}=False (--no-{name})"
    word = str(value[0] if isinstance(value, list) else value)
    shell = word if re.fullmatch(r"[\w-]+", word) else repr(word)
    return f"{name}={value!r} (--{name}{'=' if word.startswith('-') else ' '}{shell})"


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file, with every line ending in a line feed."""
    encoding = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
        if encoding:
            text.encode()  # Some codecs let through halves of surrogate pairs.
    except (LookupError, TypeError):
        raise ValueError(f"encoding must be the name of a text encoding, not {encoding!r}") from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        text = "" if encoding else _western(raw, start, notes)
        if not text:
            line = len(raw[: start + 1].splitlines())
            raise ValueError(
                f"line {line} is not {encoding or 'UTF-8'} text; save the file as UTF-8, or name its encoding, "
                f"such as {option('encoding', 'cp1251')}"
            ) from None
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"line {line} holds a NUL character, so the file is damaged, is not text, "
            f"or needs an encoding such as {option('encoding', 'utf-16-le')}"
        )
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS programs end a file with Ctrl-Z.
    return text if text.endswith("\n") else text + "\n"


def _marked_encoding(raw: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > min(len(raw), 2000) / 4 > 4 * min(even, odd):  # Every other byte of Latin UTF-16 is zero.
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _western(raw: bytes, start: int, notes: list[str]) -> str:
    """The text in Windows' Western code page, or nothing if it looks like another script or like damaged UTF-8."""
    if re.search(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|\xe2\x80|[\x81\x8d\x8f\x90\x9d]", raw):
        return ""
    text = raw.decode("cp1252")
    word = re.split(r"[\s,;]", text[max(start - 20, 0) : start])[-1] + re.split(r"[\s,;]", text[start : start + 20])[0]
    notes.append(
        f"the file is not UTF-8, and was read as Windows-1252; if {word!r} is misspelt, "
        f"name the encoding, such as {option('encoding', 'cp1250')}"
    )
    return text


def lines(text: str) -> Iterator[str]:
    return (match.group() for match in re.finditer(r".*\n", text))


def records(text: str, delimiter: str, *, strict: bool = True) -> Iterator[Record]:
    """Every record, with its cells trimmed. Runs of spaces are one delimiter."""
    source = lines(text)
    if delimiter == " ":
        source = (line.strip(" \n") + "\n" for line in source)
    else:  # The csv module allows spaces before an opening quote, but not after a closing one.
        padding = re.compile(f'" +(?=[{re.escape(delimiter)}\n])')
        source = (padding.sub('"', line) if '" ' in line else line for line in source)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"line {line} has a quotation mark that is misplaced or never closed ({error}); "
                "a cell that holds one must be in quotes, with its own marks doubled"
            ) from None


def split_by(text: str, delimiter: str | None, decimal: str | None) -> tuple[str, str]:
    """The text without Excel's `sep=` line, and its delimiter: as given, as declared, or as most lines have it."""
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t]*(?=\n)', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is None:
        return text, _likeliest_delimiter(text, decimal)
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(delimiter), delimiter)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n\0':
        raise ValueError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
    return text, delimiter


def _likeliest_delimiter(text: str, decimal: str | None) -> str:
    head = "".join(islice(lines(text), SAMPLE))
    only_decimal = decimal == "," and not re.search(r'(?<!\d),|,(?!\d)|,\d+,|"', head)
    scores = {delimiter: _score(text, delimiter) for delimiter in _DELIMITERS if delimiter != "," or not only_decimal}
    best = max(scores, key=scores.__getitem__)
    filled = [words for line in head.split("\n") if (words := line.split())]
    if 2 * scores[best][0] < len(filled):
        # Spaces also occur inside values, so they part columns only where they stand between numbers.
        number = re.compile(rf"[-+]?[\d.{',' * only_decimal}]+([eE][-+]?\d+)?")
        if 2 * sum(sum(bool(number.fullmatch(word)) for word in words) > 1 for words in filled) >= len(filled):
            return " "
    return best if scores[best][0] or only_decimal else ","


def _score(text: str, delimiter: str) -> tuple[int, int]:
    """How many records have the delimiter, and how many have the commonest width.

    A first few that are narrower than that do not count, since they may be titles with a comma in them.
    """
    widths = [len(cells) for _, cells in islice(records(text, delimiter, strict=False), SAMPLE) if len(cells) > 1]
    usual, count = Counter(widths).most_common(1)[0] if widths else (0, 0)
    titles = len(list(takewhile(lambda width: width < usual, widths[:_TITLES]))) if delimiter == "," else 0
    return len(widths) - titles, count
