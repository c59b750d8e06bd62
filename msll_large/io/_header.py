"""Finding a table among the titles, comments and notes around it."""

import itertools
import re
from collections.abc import Sequence

from msll_large.io._cells import Column, as_label, is_missing, is_number
from msll_large.io._grid import Grid, Row
from msll_large.io._names import is_time_unit, match_names, time_likeness

# A spreadsheet's error values begin like a comment, but are cells.
COMMENT = re.compile(r"\s*(#(?!N/?A\b|[A-Z/0]+[!?])|%|//)\s*")
_LONGEST_PREAMBLE = 200


def is_comment(row: Row) -> bool:
    """Whether the row begins with a comment mark."""
    first = row.cells[0]
    return isinstance(first, str) and COMMENT.match(first) is not None


def find_header(rows: Sequence[Row], known: Sequence[str]) -> Row | None:
    """The row of headings: text directly above numbers, by preference with a name we know."""

    def is_familiar(row: Row) -> bool:
        names = [as_label(cell) for cell in row.cells]
        return any(map(time_likeness, names)) or any(match_names(known, names))

    candidates = (row for row in rows if not is_comment(row) or _may_be_data(row))
    content = list(itertools.islice(candidates, _LONGEST_PREAMBLE))
    unfamiliar, run = None, 0
    for index, row in enumerate(content):
        numbers, words = _census(row)
        run = run + 1 if numbers >= 2 and len(row.cells) == len(content[-1].cells) else 0
        if is_comment(row):
            continue
        if numbers >= 2 and (words == 0 or (unfamiliar and run > 2)):
            break  # The data have begun, and a header further down would drop these rows.
        if not any(any(map(is_number, below.cells)) for below in content[index + 1 : index + 2]):
            continue
        if numbers == 0 and index and is_units_row(content[index - 1], row):
            return content[index - 1]
        if numbers == 0 and words >= 2:
            if is_familiar(row):
                return row
            unfamiliar = unfamiliar or row
        elif numbers == 0 and words == 1 and len(row.cells) > 1 and row.cells[-1] != "":
            unfamiliar = unfamiliar or row  # One series beside an index that has no name.
        elif numbers >= 2 and words == 1 and time_likeness(as_label(row.cells[0])):
            return row  # The outputs are headed by numbers, such as positions.
    return unfamiliar or _commented_header(rows) or _last_full_text_row(content)


def is_units_row(header: Row, row: Row) -> bool:
    """Whether `row` gives the units of the headings, as in "h, mg/L" below "time, conc"."""
    texts = [as_label(cell) for cell in row.cells]
    if any(map(is_number, texts)) or _census(header)[1] < 2:
        return False
    if all(text[0] + text[-1] in ("()", "[]") for text in texts if not is_missing(text)):
        return True
    # A time column needs no unit, but a title that mentions time is not a header.
    is_alike = len(texts) == len(header.cells) and all(header.cells)
    return any(
        time_likeness(as_label(name)) and (is_time_unit(text) or (is_alike and is_missing(text)))
        for name, text in zip(header.cells, texts, strict=False)
    )


def _census(row: Row) -> tuple[int, int]:
    """How many of the cells are numbers, and how many are words."""
    numbers = sum(map(is_number, row.cells))
    return numbers, len(row.cells) - numbers - sum(map(is_missing, row.cells))


def _last_full_text_row(rows: Sequence[Row]) -> Row | None:
    """Headings that something unexpected parts from the numbers; reading will report it."""
    preamble = itertools.takewhile(lambda row: _census(row)[0] == 0, rows)
    full = [row for row in preamble if _census(row)[1] == len(rows[-1].cells) > 1]
    return full[-1] if full else None


def _commented_header(rows: Sequence[Row]) -> Row | None:
    """Headings in the last comment above the data, where numpy.savetxt puts them."""
    for above, row in itertools.pairwise(rows[:_LONGEST_PREAMBLE]):
        if is_comment(above) and not is_comment(row) and _census(row)[0]:
            header = uncommented(above, len(row.cells))
            if len(header.cells) == len(row.cells) and _census(header)[0] == 0:
                return header
        if not is_comment(above) and _census(above)[0] >= 2:
            break
    return None


def uncommented(row: Row, width: int) -> Row:
    """The row without its comment mark, which whitespace may have made a cell of its own."""
    if not is_comment(row):
        return row
    first = COMMENT.sub("", as_label(row.cells[0]), count=1)
    is_extra = not first and len(row.cells) > width
    return Row(row.number, row.cells[1:] if is_extra else [first, *row.cells[1:]])


def body_rows(grid: Grid, header: Row | None) -> list[Row]:
    """The rows below the header, less its units and repeats, and less comments and footnotes."""
    if header is None:
        rows = list(itertools.dropwhile(_is_note, (r for r in grid.rows if not is_comment(r))))
    else:
        rows = [r for r in grid.rows if r.number > header.number and r.cells != header.cells]
        rows = _without_comments(grid, rows)
        if rows and is_units_row(header, rows[0]):
            del rows[0]
    while len(rows) > 1 and _is_note(rows[-1]) and not any(rows[-1].cells[1:]):
        note = rows.pop()
        grid.warn(
            f"{note.cells[0]!r} is taken for a note below the table; "
            f"pass skip_rows=[{note.number}] to confirm",
            note.number,
        )
    return rows


def _is_note(row: Row) -> bool:
    return not any(map(is_number, row.cells)) and not as_label(row.cells[0])[:1].isdigit()


def _may_be_data(comment: Row) -> bool:
    """Whether the mark may belong to a label, as in "#1,0,5.2"."""
    is_attached = re.match(r"#\w", as_label(comment.cells[0])) is not None
    return is_attached and sum(map(is_number, comment.cells)) >= 2


def _without_comments(grid: Grid, rows: list[Row]) -> list[Row]:
    """Drop comments, unless the mark is part of the labels in the first column."""
    plain = [row for row in rows if not is_comment(row)]
    marked = [row for row in rows if is_comment(row) and _may_be_data(row)]
    if not plain:
        return marked
    if marked and not any(is_number(row.cells[0]) for row in plain):
        grid.warn(
            f"rows that begin like {marked[0].cells[0]!r} are taken for comments; remove the # "
            "if they are data, or put a space after it to confirm",
            marked[0].number,
        )
    return plain


def split_columns(grid: Grid, header: Row | None, rows: Sequence[Row]) -> list[Column]:
    """The columns of the body. One without a heading is called "column 1", and so on."""
    if not rows:
        raise grid.error("there are no rows of data")
    names = [as_label(cell) for cell in header.cells] if header else [""] * len(rows[0].cells)
    needed = max((i + 1 for i, name in enumerate(names) if name), default=len(names))
    _check_widths(grid, rows, needed)
    numbers = [row.number for row in rows]
    columns = []
    for index, cells in enumerate(
        itertools.zip_longest(names, *(row.cells for row in rows), fillvalue="")
    ):
        column = Column(str(cells[0]) or f"column {index + 1}", cells[1:], numbers)
        if cells[0] or (header is None and index < needed):
            columns.append(column)
        elif (row := _first_number(column)) is not None:
            if any(names[:index]) or header is None:
                raise grid.error(
                    "there is a number in a column that has no heading; add one, or, if a comma "
                    "has split a number in two, put the number in quotes. If the table itself "
                    "was misread, pass delimiter= or header=",
                    row,
                    column.name,
                )
            columns.append(column)  # An index, as pandas and R write it.
    return columns


def _first_number(column: Column) -> int | None:
    cells = zip(column.rows, column.cells, strict=True)
    return next((row for row, cell in cells if is_number(cell)), None)


def _check_widths(grid: Grid, rows: Sequence[Row], width: int) -> None:
    if grid.delimiter == " ":
        for row in rows:
            if len(row.cells) != width:
                raise grid.error(
                    f"there are {len(row.cells)} cells for {width} columns, and spaces do not show "
                    "which is which; write NA for a missing value, put names with spaces in "
                    "quotes, or pass delimiter=, header= or skip_rows=",
                    row.number,
                )
    elif grid.delimiter and (short := [row for row in rows if len(row.cells) < width]):
        grid.warn(
            f"there are {len(short[0].cells)} cells for {width} columns ({len(short)} such rows in "
            "all); the last columns are taken as missing. Write NA there to confirm",
            short[0].number,
        )
