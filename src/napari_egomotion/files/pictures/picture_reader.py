"""Sequences with one file for each frame."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.orientation import Orientation
from napari_egomotion.files.pictures.counts import Counts, read_counts, stored_counts
from napari_egomotion.files.pictures.exif import (
    camera_of,
    field_of_view,
    gps_fix,
    photograph_tags,
    tiff_camera_tags,
    time_taken,
)
from napari_egomotion.files.tiff.tiff_reader import describe_whole, read_whole
from napari_egomotion.files.tiff.tiff_series import is_tiff
from napari_egomotion.stacks.arrays import check_dtype
from napari_egomotion.stacks.axes import UNKNOWN, fields_that_hold, resolve_axes
from napari_egomotion.stacks.places import place_fields
from napari_egomotion.stacks.source import FrameSource, check_frame_size, damaged, gone
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.stage import Place
from napari_egomotion.stacks.units import elapsed

_FORMATS = ("JPEG", "PNG", "BMP", "PPM", "GIF", "WEBP", "JPEG2000")
_ORIENTATION = 0x0112
_GREY_MODES = {"1": "u1", "L": "u1", "LA": "u1", "I;16": "u2", "I": "i4", "F": "f4"}
_FOV_TOLERANCE_DEGREES = 0.5


@dataclass(frozen=True)
class Header:
    """What a file says of its picture. The shape is that of the upright picture."""

    shape: tuple[int, ...]
    dtype: np.dtype
    hint: str
    decoder: str
    orientation: Orientation = field(default_factory=Orientation)
    fields: dict[str, Any] = field(default_factory=dict)
    taken: datetime | None = None
    counts: Counts | None = None
    camera: tuple | None = None
    fix: tuple[float, ...] | None = None
    stage: Place | None = None
    #: The picture's own (rows, columns), if it is scaled to `shape` as it is read.
    scaled_from: tuple[int, int] | None = None
    #: Its own (rows, columns), if it is padded to `shape` below and on the right.
    padded_from: tuple[int, int] | None = None


def is_still_picture(path: Path) -> bool:
    """Whether the content is one picture in a common format, whatever the file's name."""
    from PIL import Image

    try:
        with Image.open(path, formats=_FORMATS) as image:
            return not _is_animated(image)
    except Image.DecompressionBombError:
        return True
    except OSError:
        return False


def read_headers(paths: list[Path]) -> list[Header]:
    headers = [_header(path) for path in paths]
    check_dtype(headers[0].dtype, str(paths[0]))
    return headers


def open_pictures(
    paths: list[Path], headers: list[Header], axes: str | None, folder: Path | None, label: str
) -> Stack:
    """Each file is one time point."""
    first = headers[0]
    shape = (len(paths), *first.shape)
    if (axes is None and first.hint.strip("CYXS")) or str(axes).upper().find("T") > 0:
        example = "T" + first.hint.replace(UNKNOWN, "Z").replace("T", "Z")
        alone = example.replace("Z", "", 1)
        raise ValueError(
            f"The files of {label} are not single pictures: {paths[0].name} has shape "
            f"{first.shape}. Open one file alone. If each is one time point, pass "
            f'axes="{example}"; if each is one channel, axes="C{alone}"; if they are the parts '
            f'of one recording, axes="{alone}".'
            if first.hint.strip("CYXS")
            else f"Each file of {label} is one frame, so axes={axes!r} must begin with T."
        )
    letters = resolve_axes(shape, label, axes, "T" + first.hint)
    source = PictureSource(paths, headers, folder)
    fields = fields_that_hold(shared_fields(headers), "T" + first.hint, letters, shape)
    return Stack(source.to_dask(), letters, path=folder, _name=label, _source=source, **fields)


def open_picture(path: Path, axes: str | None) -> Stack:
    (header,) = read_headers([path])
    letters = resolve_axes(header.shape, str(path), axes, header.hint)
    fields = fields_that_hold(header.fields, header.hint, letters, header.shape)
    return Stack(PictureSource([path], [header]).to_dask()[0], letters, path=path, **fields)


def shared_fields(headers: list[Header]) -> dict[str, Any]:
    """The Stack fields of files that are one time point each."""
    fovs = [header.fields.get("fov") or np.nan for header in headers]
    fov = fovs[0] if np.ptp(fovs) <= _FOV_TOLERANCE_DEGREES else None
    places = place_fields([h.fix for h in headers], [h.stage for h in headers])
    unscaled = next((header for header in headers if not header.scaled_from), headers[0])
    return {**unscaled.fields, "fov": fov, "times": elapsed([h.taken for h in headers]), **places}


def read_picture(path: Path) -> np.ndarray:
    """One upright picture. Unlike a frame, it keeps its transparency, and white fills its type."""
    from PIL import ImageOps

    header = _header(path)
    if counts := header.counts:
        with _picture(path):
            values = read_counts(path, counts).clip(0, counts.white)
        values = np.rint(values * (np.iinfo(counts.dtype).max / counts.white)).astype(counts.dtype)
        samples: Any = {1: 0, 2: [0, 0, 0, 1]}.get(counts.samples, slice(None))
        return header.orientation.apply(values[..., samples])
    if header.decoder == "pillow" and header.dtype == np.uint8:
        with _picture(path) as image:
            if image.has_transparency_data and image.mode != "RGBA":
                return np.asarray(ImageOps.exif_transpose(image).convert("RGBA"))
    return PictureSource([path], [header]).read(0)


class PictureSource(FrameSource):
    def __init__(
        self, paths: list[Path], headers: list[Header], folder: Path | None = None
    ) -> None:
        self.paths, self.folder = paths, folder
        self._decoders = [header.decoder for header in headers]
        self._counts = [header.counts for header in headers]
        self._orientations = [header.orientation for header in headers]
        self._scaled_from = [header.scaled_from for header in headers]
        self._padded_from = [header.padded_from for header in headers]
        self.shape, self.dtype = (len(paths), *headers[0].shape), headers[0].dtype
        # All frames or none: a mixture of two kinds of grey would flicker.
        self._cheap_grey = set(self._decoders) == {"jpeg"}

    def read(self, t: int) -> np.ndarray:
        path = self.paths[t]
        if self._decoders[t] == "tiff":
            return self._upright(t, read_whole(path), self.shape[1:])
        with _picture(path) as image:
            if counts := self._counts[t]:
                picture = read_counts(path, counts)
                picture = picture[..., 0] if counts.samples <= 2 else picture
            else:
                mode = _mode(image)
                # Frames drop a palette's transparency, of which Pillow would warn.
                image.info.pop("transparency", None)
                picture = np.array(image if image.mode == mode else image.convert(mode))
        return self._upright(t, picture, self.shape[1:])

    def read_grey(self, t: int) -> np.ndarray | None:
        if not self._cheap_grey:
            return None
        with _picture(self.paths[t]) as image:
            image.draft("L", None)
            picture = np.array(image if image.mode == "L" else image.convert("L"))
        return self._upright(t, picture, self.shape[1:3])

    def unpadded(self, t: int) -> tuple[int, int] | None:
        return self._padded_from[t]

    def _upright(self, t: int, picture: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        picture = self._orientations[t].apply(picture)
        if picture.shape[:2] == self._scaled_from[t]:
            picture = _scaled(picture, shape[0], shape[1])
        if picture.shape[:2] == self._padded_from[t]:
            picture = np.pad(
                picture, [(0, n - m) for n, m in zip(shape, picture.shape, strict=True)]
            )
        if picture.shape != shape:
            raise OSError(f"{self.paths[t]} has changed since it was opened. Open it again.")
        return picture.astype(self.dtype, copy=False)


def _scaled(picture: np.ndarray, rows: int, columns: int) -> np.ndarray:
    from PIL import Image

    planes = np.moveaxis(np.atleast_3d(picture), -1, 0).astype(np.float32, order="C")
    resized = [Image.fromarray(x).resize((columns, rows), Image.Resampling.LANCZOS) for x in planes]
    scaled = np.dstack([np.asarray(x) for x in resized]).clip(planes.min(), planes.max())
    scaled = scaled if picture.dtype.kind == "f" else np.rint(scaled)
    return scaled.reshape(rows, columns, *picture.shape[2:]).astype(picture.dtype)


@contextmanager
def _picture(path: Path) -> Iterator[Any]:
    from PIL import Image, UnidentifiedImageError

    try:
        with Image.open(path, formats=_FORMATS) as image:
            yield image
    except FileNotFoundError:
        raise gone(path) from None
    except PermissionError:
        raise
    except UnidentifiedImageError as error:
        raise OSError(f"{path} is not a picture, or is damaged. Remove or replace it.") from error
    except Image.DecompressionBombError as error:
        raise ValueError(f"{path} has too many pixels. Reduce it, or save it as TIFF.") from error
    except (OSError, SyntaxError, ValueError, RuntimeError, struct.error) as error:
        raise damaged(path, str(error)) from error


def _is_animated(image: Any) -> bool:
    # The extra pictures in a camera's JPEG (MPO) are previews.
    return image.format != "MPO" and getattr(image, "is_animated", False)


def _mode(image: Any) -> str:
    if image.mode in _GREY_MODES:
        return "L" if _GREY_MODES[image.mode] == "u1" else image.mode
    return "RGBA" if image.mode == "RGBA" else "RGB"


def _header(path: Path) -> Header:
    if is_tiff(path):
        shape, dtype, hint, code, fields = describe_whole(path)
        orientation = Orientation.from_exif(code if hint in ("YX", "YXS") else None)
        if orientation.transpose:
            shape = (shape[1], shape[0], *shape[2:])
            if fields.get("pixel_size"):
                fields["pixel_size"] = fields["pixel_size"][::-1]
        camera = tiff_camera_tags(path)
        if hint in ("YX", "YXS") and (fov := field_of_view(camera, shape[0], shape[1])):
            fields["fov"] = fov
        told = {"stage": fields.pop("stage", None), **_told(camera)}
        return Header(shape, dtype, hint, "tiff", orientation, fields, **told)
    with _picture(path) as image:
        from PIL import Image

        # The base method does not decode a whole PNG in search of a late EXIF block.
        exif = Image.Image.getexif(image)
        camera = photograph_tags(exif)
        orientation = Orientation.from_exif(exif.get(_ORIENTATION))
        rows, columns = orientation.upright_pair(image.height, image.width)
        mode, kind, animated = _mode(image), image.format, _is_animated(image)
        counts = stored_counts(path, kind, image.mode)
    if animated:
        raise ValueError(f"{path} is an animation, not one frame. Open it alone.")
    check_frame_size(rows, columns, str(path))
    samples = () if mode in _GREY_MODES else (len(mode),)
    dtype = np.dtype(_GREY_MODES.get(mode, "u1"))
    decoder = "jpeg" if kind in ("JPEG", "MPO") else "pillow"
    if counts:
        dtype, samples = counts.dtype, (counts.samples,) if counts.samples > 2 else ()
    shape, fields = (rows, columns, *samples), {"fov": field_of_view(camera, rows, columns)}
    hint = "YXS"[: len(shape)]
    return Header(shape, dtype, hint, decoder, orientation, fields, counts=counts, **_told(camera))


def _told(tags: dict[int, Any]) -> dict[str, Any]:
    return {"taken": time_taken(tags), "camera": camera_of(tags), "fix": gps_fix(tags)}
