"""What a TIFF file holds: its OME set, its series and their axes, and whether it is whole."""

import logging
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from napari_egomotion.files.tiff.tiff_metadata import ome_root
from napari_egomotion.stacks.axes import LETTERS, UNKNOWN
from napari_egomotion.stacks.source import damaged

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the many exceptions that a damaged file draws from tifffile into one."""

    # tifffile logs each oddity of each page, and what matters among them is raised here.
    def from_other_threads(record: logging.LogRecord, own: int = threading.get_ident()) -> bool:
        return record.thread != own

    logger = logging.getLogger("tifffile")
    logger.addFilter(from_other_threads)
    try:
        yield
    except (MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise damaged(path, str(error) or type(error).__name__) from error
    finally:
        logger.removeFilter(from_other_threads)


def open_set(path: Path) -> Any:
    """Open `path`, or the file that holds the metadata of its OME set."""
    import tifffile

    # Micro-Manager's own index has no calibration, while its OME metadata has.
    tiff = tifffile.TiffFile(path, is_mmstack=False)
    root = ome_root(tiff.ome_metadata)
    link = None if root is None else root.find("{*}BinaryOnly")
    if link is None:
        return tiff
    master = path.with_name(Path(link.get("MetadataFile", "")).name)
    if not master.is_file():
        return tiff
    tiff.close()
    if is_tiff(master):
        return tifffile.TiffFile(master, is_mmstack=False)
    return tifffile.TiffFile(path, is_mmstack=False, omexml=master.read_text(encoding="utf-8"))


def open_alone(path: Path) -> Any:
    """Open `path` without the other files of its OME set."""
    import tifffile

    tiff = tifffile.TiffFile(path, is_mmstack=False)
    if not set_members(tiff):
        return tiff
    tiff.close()
    return tifffile.TiffFile(path, is_mmstack=False, is_ome=False)


def set_members(tiff: Any) -> set[str]:
    root = ome_root(tiff.ome_metadata)
    parts = [] if root is None else root.findall(".//{*}TiffData/{*}UUID")
    names = {part.get("FileName", "") for part in parts}
    return names if len(names) > 1 else set()


def stacks_in(tiff: Any) -> list[list[int]]:
    """Group the file's series into stacks."""
    found = [(i, s) for i, s in enumerate(tiff.series) if i == 0 or not s.keyframe.is_reduced]
    if not found:
        raise ValueError("it has no pictures")
    # A file that was written one frame at a time has a series for each.
    appended = len({(s.shape, s.dtype) for _, s in found}) == 1 and all(
        s.kind != "ome" and s.size == s.keyframe.size for _, s in found
    )
    return [[i for i, _ in found]] if appended else [[i] for i, _ in found]


def shape_and_hint(series: list) -> tuple[tuple[int, ...], str]:
    """Return the shape without axes of length one, and the letters that the file gives it."""
    first = series[0]
    sizes = [(a, n) for a, n in zip(first.axes, first.shape, strict=True) if n > 1 or a in "YX"]
    if len(series) > 1:
        sizes.insert(0, (UNKNOWN, len(series)))
    hint = "".join(a if a in LETTERS else UNKNOWN for a, _ in sizes)
    shape = tuple(n for _, n in sizes)
    # tifffile by default saves an array of three or four grey frames as planes of colour.
    if "S" in hint and ((hint == "SYX" and first.kind == "shaped") or shape[hint.index("S")] > 4):
        hint = hint.replace("S", UNKNOWN if hint == "SYX" else "C")
    return shape, hint


def check_whole(tiff: Any, chosen: list) -> None:
    """Raise if data are missing, where tifffile would give fewer frames or zeros."""
    handle, layout = tiff.filehandle, tiff.tiff
    page_count = len(tiff.pages)
    handle.seek(tiff.pages.next_page_offset)
    link = handle.read(layout.offsetsize)
    if len(link) < layout.offsetsize or (
        struct.unpack(layout.offsetformat, link)[0] and not tiff.is_scanimage
    ):
        raise ValueError(f"it breaks off after page {page_count}")
    planes = sum(s.size // s.keyframe.size for s in tiff.series)
    promised = (tiff.imagej_metadata or {}).get("images", 0)
    if not tiff.is_ome and chosen[0].keyframe.samplesperpixel == 1 and planes < promised:
        raise ValueError(f"it holds {planes} of {promised} pictures")
    for series in chosen:
        if series.dataoffset is not None and not series.is_multifile:
            if series.dataoffset + series.nbytes > handle.size:
                raise ValueError("it ends before its last frame")
            continue
        if len(series) * series.keyframe.size != series.size:
            raise ValueError("it has fewer pages than its description says")
        for number, page in enumerate(series):
            if page is None:
                raise ValueError(f"plane {number} is missing, or the file of the set that holds it")
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
            if max(ends) > page.parent.filehandle.size:
                raise ValueError(f"{page.parent.filename} ends inside plane {number}")
