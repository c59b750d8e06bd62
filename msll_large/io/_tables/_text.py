"""From the bytes of a text file to rows of cells: the encoding and the delimiter."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from msll_large import _dates
from msll_large.io._tables._cells import PADDING, is_number
from msll_large.io._tables._grid import Cell, Grid, Row, TableError
from msll_large.io._tables._header import COMMENT, find_header, is_comment

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITERS = "\t;|,"
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # Excel's convention.
_CLOSING_COMMENT = re.compile(r'(?<=[\d.]) +# [^"]*$')
_LINE = re.compile(r"([^\r\n]*)(?:\r{0,2}\n|\r|\Z)")
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 200_000


def read_text(
    source: str, data: bytes, known: Sequence[str], delimiter: str | None, encoding: str | None
) -> Grid:
    """The cells of a text file. `known` are names that the header is likely to hold."""
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise TableError(
            f"{source}: delimiter must be one character, such as ',', ';', '\\t', or ' ' for any "
            f"whitespace, not {delimiter!r}"
        )
    text, is_guessed = _decode(source, data, encoding)
    # DOS ends a file with Ctrl-Z, and some loggers pad theirs with zeros.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise TableError(
            f"{source}: is not a text table or an xlsx workbook; save it as CSV or xlsx, "
            "or pass encoding= if it is text"
        )
    if declared := _DECLARED_DELIMITER.fullmatch(next(_lines(text))):
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]  # Its line stays, empty, so that the rows keep their numbers.
    chosen = delimiter or _detect_delimiter(source, _lines(text), known)
    return Grid(source, lambda: _split(source, _lines(text), chosen), chosen, is_guessed)


def _lines(text: str) -> Iterator[str]:
    return (line[1] for line in _LINE.finditer(text))


def _decode(source: str, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page was guessed."""
    encoding = encoding or _evident_encoding(data)
    try:
        return data.decode(encoding or "utf-8"), False
    except LookupError:
        raise TableError(
            f"{source}: encoding={encoding!r} is unknown; use a name such as 'utf-8' or 'cp1252'"
        ) from None
    except UnicodeDecodeError as error:
        if encoding is None:
            # Digits are the same in every code page, so a wrong guess can only garble names.
            return data.decode("cp1252", errors="replace"), True
        row = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise TableError(
            f"{source}, row {row}: is not valid {encoding} ({error.reason}); "
            "pass the right encoding="
        ) from None


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of a digit is zero.
    even, odd = data[0:2000:2], data[1:2000:2]
    for high, low, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if high.count(0) > len(high) / 2 > 4 * low.count(0):
            return encoding
    return None


def _detect_delimiter(source: str, lines: Iterable[str], known: Sequence[str]) -> str:
    """The delimiter that uncovers the most numbers.

    Whitespace comes last, since it also splits labels. A comma needs a header to vouch for it
    when there are spaces too, since it also splits decimals.
    """
    sample, length = [], 0
    for line in itertools.islice((s for s in lines if s and not s.isspace()), _SAMPLE_LINES):
        sample.append(line)
        length += 0 if COMMENT.match(line) else len(line)
        if length > _SAMPLE_CHARACTERS and len(sample) > 20:
            break
    best, most = " ", 0
    for delimiter in _DELIMITERS:
        if not any(delimiter in line for line in sample):
            continue
        rows = list(_split(source, sample, delimiter, strict=False))
        header = find_header(rows, known)
        start = header.number if header else 0
        body = [row for row in rows if row.number > start and not is_comment(row)] or rows
        counts = [sum(map(is_number, row.cells)) for row in body if len(row.cells) > 1]
        if delimiter == "," and header is None and _are_spaced_numbers(body):
            continue
        if 2 * sum(map(bool, counts)) >= min(len(body), 4) and sum(counts) > most:
            best, most = delimiter, sum(counts)
    return best


def _are_spaced_numbers(rows: Sequence[Row]) -> bool:
    """Whether splitting at commas has left cells like the middle one of "0,5 1,5"."""
    texts = (str(cell) for row in rows for cell in row.cells)
    return any(re.search(r"\d\s+[-+]?\d", text) and not _dates.kind_of(text) for text in texts)


def _split(source: str, lines: Iterable[str], delimiter: str, strict: bool = True) -> Iterator[Row]:
    """The non-empty rows, numbered by the line on which they begin."""

    pending: list[str] = []  # The lines of the row that is being read.

    def prepared(line: str) -> str:
        pending.append(line)
        if COMMENT.match(line):
            line = line.replace('"', "")  # A stray quote would swallow the lines below.
        elif "#" in line and (comment := _CLOSING_COMMENT.search(line)):
            # With a delimiter after it, the mark is part of a label such as "rat # 2".
            is_label = delimiter != " " and delimiter in comment[0]
            line = line if is_label else line[: comment.start()]
        return (" ".join(line.split()) if delimiter == " " else line) + "\n"

    reader = csv.reader(map(prepared, lines), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for fields in reader:
            if strict and len(pending) > 1:
                _check_quotes(source, number, pending, delimiter)
            pending.clear()
            cells: list[Cell] = [field.strip().strip(PADDING) for field in fields]
            if any(cells):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise TableError(
                f"{source}, row {number}: cannot be split into cells ({error}); "
                "look for a quote that is not closed, or pass delimiter="
            ) from None


def _check_quotes(source: str, number: int, lines: Sequence[str], delimiter: str) -> None:
    """Refuse a quoted cell that spans lines if it is never closed, or has swallowed data."""
    is_unclosed = sum(line.count('"') for line in lines) % 2 == 1
    inside = [line.partition('"')[0].split(delimiter) for line in lines[1:]]
    if is_unclosed or any(sum(is_number(cell.strip()) for cell in row) >= 2 for row in inside):
        raise TableError(
            f"{source}, row {number}: a quote opens here and runs over the rows below; "
            "close or remove it"
        )
