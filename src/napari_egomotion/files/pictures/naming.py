"""What several files are, by their names, the first one's header and the user's `axes`."""

from napari_egomotion.files.pictures.name_axes import (
    Way,
    is_grid,
    meanings,
    positions_in,
    stray_name,
    ways_in,
)
from napari_egomotion.files.pictures.picture_reader import Header
from napari_egomotion.stacks.axes import UNKNOWN


class Naming:
    def __init__(self, names: list[str], first: Header, axes: str | None) -> None:
        self.names, self.first = names, first
        # Names that repeat, as in a list from several folders, tell nothing.
        self._are_telling = len(set(names)) == len(names)
        self._ways = ways = ways_in(names) if self._are_telling else []
        self._is_asked = axes is not None
        self._are_stacks = self.first.hint[0] in ("T", "Z", UNKNOWN)
        #: Whether `axes` has one letter for each way in which the names vary.
        self._fits = bool(ways) and len(str(axes or "")) == len(self.first.shape) + len(ways or ())
        is_open = axes is None and self._are_stacks
        tag = ways[0].letter if ways and len(ways) == 1 and is_open else UNKNOWN
        self.are_volumes = tag == "T" and "T" not in self.first.hint
        self.are_channels = tag == "C" and "C" not in self.first.hint
        if str(axes).upper().startswith("C"):
            self.are_channels = not (self._fits and is_grid(ways or []))

    def positions(self, *, is_chosen: bool) -> list[list[int]]:
        """The files of each position, if one of them has to be chosen."""
        groups = positions_in(self.names) if self._are_telling else []
        # Positions that are one picture each are frames, as for a mosaic.
        are_films = len(groups) > 1 and (self._are_stacks or len(groups) < len(self.names))
        return groups if are_films and (is_chosen or not self._fits) else []

    def check(self, label: str) -> None:
        if not self._is_asked and self._ways is None and (stray := stray_name(self.names)):
            raise ValueError(
                f"The names in {label} tell of several axes, but {stray} is named in another way. "
                "Move it away, or give a list of the files to read. If each file is one frame, "
                f'pass axes="T{self.first.hint}".'
            )

    def grid(self, headers: list[Header], *, is_folder: bool) -> list[Way]:
        """The ways in which the names vary, if they are several axes."""
        ways = self._ways or []
        if self._is_asked:
            return ways if self._fits and len(ways) > 1 else []
        # A list states its own order, and files that each have a place of their own are tiles.
        is_scan = len({header.stage or header.fix for header in headers} - {None}) == len(headers)
        is_meant = UNKNOWN not in meanings(ways) or (is_folder and not is_scan)
        return ways if is_grid(ways) and is_meant else []
