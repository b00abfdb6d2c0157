"""Which pixels of a lazy picture are empty. An array cannot say so itself: 0 is also black."""

from typing import Any
from weakref import WeakValueDictionary

import dask.array as da

# By the picture's dask name, so that it is found however the array travels, as through a layer.
_COVERAGE: WeakValueDictionary[str, da.Array] = WeakValueDictionary()


def note_coverage(picture: da.Array, coverage: da.Array) -> None:
    """`coverage` is (rows, columns), and 0 where it is empty. The caller keeps it alive."""
    _COVERAGE[picture.name] = coverage


def coverage_of(picture: Any) -> da.Array | None:
    """That of the picture, or of the one from which it was made, such as by choosing a channel."""
    names = picture.dask.layers if isinstance(picture, da.Array) else ()
    found = [coverage for name in names if (coverage := _COVERAGE.get(name)) is not None]
    return found[0] if len(found) == 1 else None
