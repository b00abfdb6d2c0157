"""The table of image formats. A new one is a folder beside this file, and a row here."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from napari_egomotion.choices import OFFERED_ENDINGS
from napari_egomotion.files.pictures.picture_reader import is_still_picture, open_picture
from napari_egomotion.files.pictures.png_writer import write_png
from napari_egomotion.files.tiff.ndtiff import is_ndtiff_folder, open_ndtiff
from napari_egomotion.files.tiff.tiff_reader import open_tiff
from napari_egomotion.files.tiff.tiff_series import is_tiff
from napari_egomotion.files.tiff.tiff_writer import write_tiff
from napari_egomotion.files.vendors.leica import is_lif, open_lif
from napari_egomotion.files.vendors.nikon import is_nd2, open_nd2
from napari_egomotion.files.vendors.raw_arrays import (
    MRC_ENDINGS,
    is_mrc,
    is_npy,
    open_mrc,
    open_npy,
)
from napari_egomotion.files.vendors.zeiss import is_czi, open_czi
from napari_egomotion.files.video.video_reader import open_video
from napari_egomotion.files.video.video_writer import write_video
from napari_egomotion.files.zarr.zarr_metadata import is_zarr
from napari_egomotion.files.zarr.zarr_reader import open_zarr
from napari_egomotion.files.zarr.zarr_writer import write_zarr
from napari_egomotion.stacks.stack import Stack


@dataclass(frozen=True, kw_only=True)
class Format:
    """A file is read as its content tells, and written as its name's ending tells."""

    #: For guesses from a name alone. napari.yaml gives these to the plugin's reader.
    endings: tuple[str, ...]
    recognizes: Callable[[Path], bool]
    #: Gets (path, axes), and position too if `has_positions`.
    read: Callable[..., Stack]
    has_positions: bool = False
    is_folder: bool = False
    #: In a folder, files with these endings are the frames.
    frame_endings: tuple[str, ...] = ()

    #: Gets (scratch path, Export), and its `options` by name.
    write: Callable[..., None] | None = None
    #: The options of `save` that apply.
    options: tuple[str, ...] = ()
    written_endings: tuple[str, ...] = ()


TIFF = Format(
    endings=(".tif", ".tiff", ".btf"),
    recognizes=is_tiff,
    read=open_tiff,
    has_positions=True,
    frame_endings=(".tif", ".tiff"),
    write=write_tiff,
    written_endings=(".tif", ".tiff"),
)
NDTIFF = Format(
    endings=(), recognizes=is_ndtiff_folder, read=open_ndtiff, has_positions=True, is_folder=True
)
ZARR = Format(
    endings=(".zarr",),
    recognizes=is_zarr,
    read=open_zarr,
    has_positions=True,
    is_folder=True,
    write=write_zarr,
    options=("ome_version",),
    written_endings=(".zarr",),
)
NPY = Format(endings=(".npy",), recognizes=is_npy, read=open_npy)
ND2 = Format(endings=(".nd2",), recognizes=is_nd2, read=open_nd2, has_positions=True)
CZI = Format(endings=(".czi",), recognizes=is_czi, read=open_czi, has_positions=True)
LIF = Format(endings=(".lif",), recognizes=is_lif, read=open_lif, has_positions=True)
MRC = Format(endings=MRC_ENDINGS, recognizes=is_mrc, read=open_mrc)
PICTURE = Format(
    endings=(".gif", ".jpeg", ".jpg"),
    recognizes=is_still_picture,
    read=open_picture,
    frame_endings=(".bmp", ".gif", ".jp2", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".webp"),
    write=write_png,
    options=("limits",),
    written_endings=(".png",),
)
VIDEO = Format(
    endings=(".avi", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".webm", ".wmv"),
    recognizes=Path.is_file,
    read=open_video,
    write=write_video,
    options=("limits", "quality", "fps"),
    written_endings=(".mp4", ".m4v", ".mov"),
)
#: The first that recognizes a file reads it. Video is last, because FFmpeg tries anything.
FORMATS = (TIFF, ZARR, NDTIFF, NPY, ND2, CZI, LIF, MRC, PICTURE, VIDEO)
#: Each file of these is a whole recording, and never a frame of a list.
VENDORS = (NPY, ND2, CZI, LIF, MRC)

FRAME_ENDINGS = frozenset(ending for row in FORMATS for ending in row.frame_endings)
FOLDER_ENDINGS = tuple(ending for row in FORMATS if row.is_folder for ending in row.endings)
WRITTEN_ENDINGS = tuple(ending for row in FORMATS for ending in row.written_endings)


def format_in(path: Path) -> Format | None:
    """The format of what is at `path`. A plain folder has none."""
    is_folder = path.is_dir()
    rows = (row for row in FORMATS if row.is_folder == is_folder)
    return next((row for row in rows if row.recognizes(path)), None)


def format_to_write(path: Path) -> Format:
    for row in FORMATS:
        if path.suffix.lower() in row.written_endings:
            return row
    *others, last = OFFERED_ENDINGS
    raise ValueError(f"Cannot write {path}: end its name with {', '.join(others)} or {last}.")
