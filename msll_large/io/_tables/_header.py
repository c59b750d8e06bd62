"""Finding a table among the titles, comments and notes around it."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from msll_large import _dates
from msll_large.io._tables._cells import as_label, is_censored, is_missing, is_number
from msll_large.io._tables._grid import Row
from msll_large.io._tables._names import is_date_heading, is_time_unit, match_names, time_likeness

# A spreadsheet's error values begin like a comment, but are cells.
COMMENT = re.compile(r"\s*(#(?!N/?A\b|[A-Z/0]+[!?])|%|//)\s*")
_DATE_FORMAT = re.compile(r"[dmyhs]{1,4}([-/.: ][dmyhs]{1,4})+", re.IGNORECASE)
_LONGEST_PREAMBLE = 200
# Of a very wide table, fewer rows are looked at.
_SHORTEST_PREAMBLE = 20
_MOST_PREAMBLE_CELLS = 100_000


def is_comment(row: Row) -> bool:
    """Whether the row begins with a comment mark."""
    first = row.cells[0]
    return isinstance(first, str) and COMMENT.match(first) is not None


def find_header(rows: Iterable[Row], known: Sequence[str]) -> Row | None:
    """The row of headings: text directly above numbers, by preference with a name we know."""
    opening, content = _opening(rows)
    unfamiliar, data_rows = None, 0
    for index, row in enumerate(content):
        numbers, words = _census(row)
        is_like_data = numbers >= 2 and len(row.cells) == len(content[-1].cells)
        data_rows = data_rows + 1 if is_like_data else 0
        if is_comment(row):
            continue
        if numbers >= 2 and (words == 0 or (unfamiliar and data_rows > 2)):
            break  # The data have begun, and a header further down would drop these rows.
        if not any(_census(below).numbers for below in content[index + 1 : index + 2]):
            continue
        if numbers == 0 and index and is_units_row(content[index - 1], row):
            return content[index - 1]
        if _is_dated(row):
            continue  # A row of data that has no number in it.
        if numbers == 0 and words >= 2:
            if _is_familiar(row, known):
                return row
            unfamiliar = unfamiliar or row
        elif numbers == 0 and words == 1 and len(row.cells) > 1 and row.cells[-1] != "":
            unfamiliar = unfamiliar or row  # One series beside an index that has no name.
        elif numbers >= 2 and words == 1 and _names_time(as_label(row.cells[0])):
            return row  # The outputs are headed by numbers, such as positions.
    return unfamiliar or _commented_header(opening) or _last_full_text_row(content)


def _opening(rows: Iterable[Row]) -> tuple[list[Row], list[Row]]:
    """The first rows, and the first rows that are not comments."""
    opening: list[Row] = []
    content: list[Row] = []
    cells = 0
    for row in rows:
        if len(opening) < _LONGEST_PREAMBLE:
            opening.append(row)
        if not is_comment(row) or may_be_data(row):
            content.append(row)
            cells += len(row.cells)
        is_ample = cells > _MOST_PREAMBLE_CELLS and len(content) >= _SHORTEST_PREAMBLE
        if is_ample or len(content) == _LONGEST_PREAMBLE:
            break
    return opening, content


def _names_time(heading: str) -> bool:
    return bool(time_likeness(heading)) or is_date_heading(heading)


def _is_familiar(row: Row, known: Sequence[str]) -> bool:
    names = [as_label(cell) for cell in row.cells]
    if any(map(time_likeness, names)) or any(match_names(known, names)):
        return True
    # A title may give the date as well, in a line such as "Date, 2024-03-31".
    return any(map(is_date_heading, names)) and not any(map(_dates.kind_of, names))


def _is_dated(row: Row) -> bool:
    return _dates.kind_of(as_label(row.cells[0])) is not None


def is_units_row(header: Row, row: Row) -> bool:
    """Whether `row` gives the units of the headings, as in "h, mg/L" below "time, conc"."""
    texts = [as_label(cell) for cell in row.cells]
    if _census(row).numbers or _is_dated(row) or _census(header).words < 2:
        return False
    if all(text[0] + text[-1] in ("()", "[]") for text in texts if not is_missing(text)):
        return True
    # A time column needs no unit, but a title that mentions time is not a header.
    is_alike = len(texts) == len(header.cells) and all(header.cells)
    return any(
        _names_time(as_label(name))
        and (is_time_unit(text) or _DATE_FORMAT.fullmatch(text) or (is_alike and is_missing(text)))
        for name, text in zip(header.cells, texts, strict=False)
    )


class _Census(NamedTuple):
    numbers: int
    words: int


def _census(row: Row) -> _Census:
    numbers = sum(is_number(cell) or is_censored(cell) for cell in row.cells)
    return _Census(numbers, len(row.cells) - numbers - sum(map(is_missing, row.cells)))


def _last_full_text_row(rows: Sequence[Row]) -> Row | None:
    """Headings that something unexpected parts from the numbers; reading will report it."""
    preamble = itertools.takewhile(lambda row: _census(row).numbers == 0, rows)
    full = [row for row in preamble if _census(row).words == len(rows[-1].cells) > 1]
    return full[-1] if full else None


def _commented_header(rows: Sequence[Row]) -> Row | None:
    """Headings in the last comment above the data, where numpy.savetxt puts them."""
    for above, row in itertools.pairwise(rows):
        if is_comment(above) and not is_comment(row) and _census(row).numbers:
            header = uncommented(above, len(row.cells))
            if len(header.cells) == len(row.cells) and _census(header).numbers == 0:
                return header
        if not is_comment(above) and _census(above).numbers >= 2:
            break
    return None


def uncommented(row: Row, width: int) -> Row:
    """The row without its comment mark, which whitespace may have made a cell of its own."""
    if not is_comment(row):
        return row
    first = COMMENT.sub("", as_label(row.cells[0]), count=1)
    is_extra = not first and len(row.cells) > width
    return Row(row.number, row.cells[1:] if is_extra else [first, *row.cells[1:]])


def may_be_data(comment: Row) -> bool:
    """Whether the mark may belong to a label, as in "#1,0,5.2"."""
    is_attached = re.match(r"#\w", as_label(comment.cells[0])) is not None
    return is_attached and sum(map(is_number, comment.cells)) >= 2
