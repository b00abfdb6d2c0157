"""CSV files as spreadsheets save them, and text that a spreadsheet will not run."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Self

import numpy as np

_DELIMITERS = ",;\t|"
#: How many lines may stand above the header.
_MOST_TITLE_LINES = 100
#: The last three are what pandas and Excel make of a column without a name.
_FRAME_COLUMNS = ("frame", "", "unnamed: 0", "column1")
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNKNOWN = ("", "nan", "na", "n/a", "#n/a", "null")
#: A spreadsheet that expects another delimiter starts a cell at any of these.
_CELL_START = r"(^|[,;\t\r\n])"


def inert(text: str) -> str:
    """Text with an apostrophe wherever a spreadsheet could see the start of a formula."""
    return re.sub(_CELL_START + r"""(?=\s*[-=+@'"])""", r"\1'", text)


def restored(text: str) -> str:
    """`inert` undone."""
    return re.sub(_CELL_START + "'", r"\1", text)


def decoded(content: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, or else in the Western code page of Windows."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if 0 in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    try:
        return content.decode("utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


class Sheet:
    """A table with one row a frame, in the order of the frames. Column names are in lower case."""

    def __init__(self, header: list[str], rows: dict[int, list[str]], delimiter: str) -> None:
        """`rows` gives the cells for each line number."""
        if not rows:
            raise ValueError("it has a header and no rows. Export it again.")
        _check_widths(header, rows)
        self._delimiter, self._lines = delimiter, list(rows)
        self._decimal_marks: dict[str, str] = {}
        self._columns: dict[str, list[str]] = {}
        for k, name in enumerate(header):
            cells = [row[k] if k < len(row) else "" for row in rows.values()]
            if name and name in self._columns:
                raise ValueError(f"it has two columns named {name}. Delete one.")
            if name or any(cells):
                self._columns.setdefault(name, cells)
        self._sort()

    @classmethod
    def find(cls, text: str, is_header: Callable[[set[str]], bool]) -> Self | None:
        """The table under the first line that is a header, if there is one."""
        for delimiter in _DELIMITERS:
            lines = io.StringIO(text, newline=None)
            for above, line in enumerate(islice(lines, _MOST_TITLE_LINES)):
                # Line by line, since a title may open a quote and never close it.
                names = {_name(cell.strip(' "\n')) for cell in line.split(delimiter, 1000)}
                if is_header(names):
                    (_, header), *rows = _rows([line, *lines], delimiter, above)
                    return cls([_name(cell) for cell in header], dict(rows), delimiter)
        return None

    def __len__(self) -> int:
        return len(self._lines)

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def line(self, frame: int) -> int:
        return self._lines[frame]

    def text(self, name: str) -> list[str]:
        if name not in self:
            raise ValueError(f"it has no column {name}. Export it again, and keep all columns.")
        return self._columns[name]

    def numbers(self, name: str, *, finite: bool = True) -> np.ndarray:
        """A column of numbers. Unless they must be `finite`, an empty cell is NaN."""
        values = np.empty(len(self))
        for k, cell in enumerate(self.text(name)):
            plain = cell.lower().replace("−", "-").removeprefix("'")
            if _NUMBER.fullmatch(plain) or plain in ("inf", "-inf"):
                values[k] = float(plain.replace(",", "."))
            elif plain in _UNKNOWN:
                values[k] = np.nan
            else:
                raise ValueError(
                    f"{self._place(name, k)}, which is not a plain number. Write it without "
                    "units or thousands separators, or delete the line if it is not a frame."
                )
            if finite and not np.isfinite(values[k]):
                raise ValueError(f"{self._place(name, k)}, where a number is needed. Fill it in.")
        self._check_decimal_mark(name)
        return values

    def _place(self, name: str, row: int) -> str:
        cell = self._columns[name][row]
        content = repr(cell[:40]) if cell else "nothing"
        return f"line {self._lines[row]} has {content} in the column {name or 'of frame numbers'}"

    def _check_decimal_mark(self, name: str) -> None:
        """One of two marks groups thousands, and so may a lone one where it is unusual."""
        unusual = {",": ",", ";": "."}.get(self._delimiter)
        for mark in ".,":
            rows = [k for k, cell in enumerate(self._columns[name]) if mark in cell]
            if not rows:
                continue
            self._decimal_marks.setdefault(mark, self._place(name, rows[0]))
            if mark == unusual and not self._shows_decimal(mark):
                raise ValueError(
                    f"{self._place(name, rows[0])}, which could be a fraction or thousands. "
                    "Save it with commas between the cells, and decimal points."
                )
        if len(self._decimal_marks) > 1:
            raise ValueError(
                f"{', but '.join(self._decimal_marks.values())}. Use either decimal points or "
                "decimal commas, and no thousands separators."
            )

    def _shows_decimal(self, mark: str) -> bool:
        cells = (cell.lower() for column in self._columns.values() for cell in column)
        return any(
            mark in cell and _NUMBER.fullmatch(cell) and not _LIKE_THOUSANDS.fullmatch(cell)
            for cell in cells
        )

    def _sort(self) -> None:
        name = next((name for name in _FRAME_COLUMNS if name in self), None)
        if name is None:
            raise ValueError("it has no frame numbers. Add a column named frame, counted from 0.")
        frames = self.numbers(name)
        order = np.argsort(frames, kind="stable")
        for expected in np.flatnonzero(frames[order] != np.arange(len(self)))[:1]:
            row = order[expected]
            fault = f"frame {expected} is missing"
            if frames[row] < expected:
                fault = f"{self._place(name, row)}, which is repeated or not a frame"
            raise ValueError(f"{fault}. It needs one row for each frame, counted from 0.")
        self._lines = [self._lines[k] for k in order]
        self._columns = {key: [cells[k] for k in order] for key, cells in self._columns.items()}


def _name(cell: str) -> str:
    return cell.strip().lower()


def _rows(lines: Iterable[str], delimiter: str, above: int) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, with their line numbers."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip(" \t\xa0\u200b\x1a") for cell in row]
            if any(cells):
                yield above + reader.line_num, cells
    except csv.Error as error:
        raise ValueError(
            f"line {above + reader.line_num} is damaged ({error}). Export it again."
        ) from None


def _check_widths(header: list[str], rows: dict[int, list[str]]) -> None:
    named = max(k for k, name in enumerate(header) if name) + 1
    for line, row in rows.items():
        if len(row) < named or any(row[len(header) :]):
            raise ValueError(
                f"line {line} has {len(row)} cells, and the header {named}. Delete the line if it "
                "is not a frame, or export the file again."
            )
