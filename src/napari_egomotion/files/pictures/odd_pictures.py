"""Pictures unlike the others of their folder: turned, scaled, padded, left out, or refused."""

import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

from napari_egomotion.files.pictures.picture_reader import Header

_NAMED = 5
#: Frames are padded if each side has this share of the longest.
_SOMEWHAT = 0.7


def fitted(headers: list[Header]) -> list[Header | None]:
    """Each photograph as it is read to match the usual one, and None for a stray picture.

    What no camera with a lens took is never scaled: a microscope's frames are measurements.
    """
    kinds = [(header.shape, header.dtype, header.camera) for header in headers]
    usual = headers[kinds.index(Counter(kinds).most_common(1)[0][0])]
    if usual.hint not in ("YX", "YXS"):
        return [*headers]
    if usual.camera is None:
        return [*_padded(headers)]
    found = [_fitted(header, usual) for header in headers]
    return found if 2 * found.count(None) < len(found) else [*headers]


def _padded(headers: list[Header]) -> list[Header]:
    if len({(header.shape[2:], header.dtype, header.hint) for header in headers}) > 1:
        return headers
    sides = list(zip(*(header.shape[:2] for header in headers), strict=True))
    if any(min(side) < _SOMEWHAT * max(side) for side in sides):
        return headers
    shape = (*map(max, sides), *headers[0].shape[2:])
    return [
        x if x.shape == shape else replace(x, shape=shape, padded_from=(x.shape[0], x.shape[1]))
        for x in headers
    ]


def _fitted(header: Header, usual: Header) -> Header | None:
    if (header.shape[2:], header.dtype) != (usual.shape[2:], usual.dtype):
        return None
    if header.shape == usual.shape:
        return header
    if header.camera != usual.camera:
        return None
    if header.orientation.transpose != usual.orientation.transpose:
        # A camera that looks down cannot tell which way is up, and its sensor's guess may change.
        shape = (header.shape[1], header.shape[0], *header.shape[2:])
        turned = replace(header, shape=shape, orientation=usual.orientation, fields=usual.fields)
        return _fitted(turned, usual)
    (rows, columns), (height, width) = header.shape[:2], usual.shape[:2]
    # Resizing rounds each side to whole pixels.
    if abs(rows * width - columns * height) > max(rows, columns, height, width):
        return None
    return replace(header, shape=usual.shape, scaled_from=(rows, columns))


def warn_of_strays(strays: list[Path]) -> None:
    names = ", ".join(path.name for path in strays[:_NAMED])
    more = f" and {len(strays) - _NAMED} more" if len(strays) > _NAMED else ""
    warnings.warn(
        f"Left out {names}{more} in {strays[0].parent}: not of the same shape and camera as the "
        "other photographs.",
        stacklevel=2,
    )


def check_alike(paths: list[Path], headers: list[Header]) -> None:
    kinds = [f"shape {header.shape} and type {header.dtype}" for header in headers]
    usual = Counter(kinds).most_common(1)[0][0]
    odd = [t for t, kind in enumerate(kinds) if kind != usual]
    if odd:
        parts = ""
        if headers[0].hint.strip("CYXS"):
            parts = f' If the files are parts of one recording, pass axes="T{headers[0].hint[1:]}".'
        more = f" ({len(odd) - 1} more differ)" if len(odd) > 1 else ""
        raise ValueError(
            f"{paths[odd[0]]} has {kinds[odd[0]]}, but {paths[kinds.index(usual)].name} has "
            f"{usual}{more}. Frames must be of one size and type: remove or convert it.{parts}"
        )
