"""Where a scan's tiles were meant to lie: a `Grid`, or the other values of `layout`."""

import os
import re
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from napari_egomotion.choices import check_choice, is_number

ORDERS = ("rows", "columns")


@dataclass(frozen=True)
class Grid:
    """The plan of a tile scan, which starts at the top left.

    Attributes
    ----------
    rows, columns : int
    overlap : float
        The share of a tile's side that the next one shows too. It may be rough.
    order : {"rows", "columns"}
        With "columns", the tiles run down the first column first.
    snake : bool
        Whether every other row, or column, runs backwards.
    """

    rows: int
    columns: int
    _: KW_ONLY
    overlap: float = 0.1
    order: str = "rows"
    snake: bool = False

    def __post_init__(self) -> None:
        for name in ("rows", "columns"):
            if not is_number(value := getattr(self, name), 1, np.inf, whole=True):
                raise ValueError(f"A grid's {name} must be a whole number from 1, not {value!r}.")
            object.__setattr__(self, name, int(value))
        if not is_number(self.overlap, 0, 0.95):
            raise ValueError(
                f"overlap must be a share from 0 to 0.95, such as 0.1, not {self.overlap!r}."
            )
        object.__setattr__(self, "overlap", float(self.overlap))
        check_choice("order", self.order, ORDERS)
        if not isinstance(self.snake, bool):
            raise ValueError(f"snake must be True or False, not {self.snake!r}.")


Layout = Grid | tuple[tuple[float, ...], ...] | str


def cells_of(grid: Grid) -> np.ndarray:
    """(N, 2): each tile's row and column."""
    is_down = grid.order == "columns"
    length = grid.rows if is_down else grid.columns
    line, along = np.divmod(np.arange(grid.rows * grid.columns), length)
    along = np.where(grid.snake & (line % 2 == 1), length - 1 - along, along)
    return np.column_stack([along, line] if is_down else [line, along])


def checked_layout(given: Any) -> Layout:
    """In a form that can be compared, and saved as JSON."""
    if isinstance(given, dict):
        try:
            return Grid(**given)
        except TypeError:
            raise ValueError(
                "A grid needs rows and columns, and may have overlap, order and snake, not "
                f"{given!r}."
            ) from None
    if isinstance(given, Grid | str | os.PathLike):
        return given if isinstance(given, Grid) else os.fspath(given)
    try:
        places = np.array(given, float)
    except (TypeError, ValueError):
        places = np.empty(0)
    if places.shape[1:] not in ((2,), (3,)) or not np.isfinite(places).all():
        raise ValueError(
            "layout must be a Grid, the path of a TileConfiguration.txt, or each tile's first "
            "pixel as finite (row, column) or (z, row, column) numbers."
        )
    return tuple(map(tuple, places.tolist()))


def parsed_layout(text: str) -> Layout:
    """A grid such as "5x4,10%,columns,snake". Anything else is a path."""
    size, *words = (x.strip() for x in text.lower().split(","))
    if not (match := re.fullmatch(r"(\d+) ?[x×] ?(\d+)", size)):
        return text
    options: dict[str, Any] = {}
    for word in words:
        if word in (*ORDERS, "snake"):
            options |= {"snake": True} if word == "snake" else {"order": word}
        elif number := re.fullmatch(r"(\d*\.?\d+) ?(%?)", word):
            options["overlap"] = float(number[1]) / (100 if number[2] else 1)
        else:
            raise ValueError(f"{word!r} is no part of a grid. Write it like 5x4,10%,columns,snake.")
    return Grid(int(match[1]), int(match[2]), **options)
