"""What a TIFF file holds: its OME set, its series and their axes, and whether it is whole."""

import logging
import math
import re
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from napari_egomotion.files.tiff.ome_metadata import legal_xml, ome_root
from napari_egomotion.stacks.axes import LETTERS, UNKNOWN
from napari_egomotion.stacks.source import UnreadableError, check_frame_count, reading

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MAX_PLANES = 20_000_000
_GREY = 1
#: ImageDescription, and the metadata of ImageJ.
_DESCRIPTIONS = (270, 50839)
_OME_START, _OME_END = re.compile(r"<(\w+:)?OME[\s>]"), re.compile(r"</(\w+:)?OME>|<OME[^<]*/>")
_RAW_PHOTOMETRICS = (32803, 34892)  # behind a colour filter, and linear


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


@contextmanager
def reading_tiff(path: Path) -> Iterator[None]:
    """Turn the many exceptions that a damaged file draws from tifffile into one."""

    # tifffile logs each oddity of each page, and what matters among them is raised here.
    def from_other_threads(record: logging.LogRecord, own: int = threading.get_ident()) -> bool:
        return record.thread != own

    logger = logging.getLogger("tifffile")
    logger.addFilter(from_other_threads)
    try:
        with reading(path):
            yield
    finally:
        logger.removeFilter(from_other_threads)


def open_set(path: Path) -> Any:
    """Open `path`, or the file that holds the metadata of its OME set."""
    tiff = _open(path)
    root = ome_root(tiff.ome_metadata)
    link = None if root is None else root.find("{*}BinaryOnly")
    if link is None:
        return tiff
    master = path.with_name(Path(link.get("MetadataFile", "")).name)
    if not master.is_file():
        return tiff
    tiff.close()
    if is_tiff(master):
        return _open(master)
    return _open(path, legal_xml(master.read_text(encoding="utf-8")))


def _open(path: Path, xml: str | None = None) -> Any:
    """Open one file, with OME metadata that tifffile can follow. `xml` replaces its own."""
    import tifffile

    # Micro-Manager's own index has no calibration, while its OME metadata has.
    tiff = tifffile.TiffFile(path, is_mmstack=False, is_ndtiff=False, omexml=xml)
    try:
        _check_description(tiff)
        if xml is None and tiff.is_ome and (mended := _mended(tiff)) != tiff.ome_metadata:
            tiff.close()
            return _open(path, mended)
        _check_declared(tiff, str(path))
    except BaseException:
        tiff.close()
        raise
    return tiff


def _check_description(tiff: Any) -> None:
    """Many writers put the metadata last. Without it, tifffile takes all pages for frames."""
    if not tiff.pages:
        return
    handle, layout, page = tiff.filehandle, tiff.tiff, tiff.pages.first
    handle.seek(page.offset)
    (count,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
    for entry in range(count):
        handle.seek(page.offset + layout.tagnosize + entry * layout.tagsize)
        fields = f"{layout.byteorder}HH{layout.offsetformat[1] * 2}"
        code, _, length, start = struct.unpack(fields, handle.read(layout.tagsize))
        if code in _DESCRIPTIONS and length > layout.offsetsize:
            handle.seek(start)
            # A copy that was broken off may have its full size, and end in zeros.
            is_zeroed = start + length == handle.size and length > 256 and not any(handle.read(256))
            if start + length > handle.size or is_zeroed:
                raise ValueError("its description is missing or incomplete")
    for text in page.description, page.description1:
        if text.startswith("<") and _OME_START.search(text) and not _OME_END.search(text):
            raise ValueError("its OME metadata is incomplete")


def _mended(tiff: Any) -> str:
    """The OME metadata as legal XML, which finds this file also after it was renamed."""
    xml = legal_xml(tiff.ome_metadata)
    root = ome_root(xml)
    if root is None or root.get("UUID"):
        return xml
    parts = root.findall(".//{*}TiffData/{*}UUID")
    names = {(part.get("FileName"), part.text) for part in parts}
    if len(names) != 1 or parts[0].get("FileName") == tiff.filename or not parts[0].text:
        return xml
    root.set("UUID", parts[0].text)
    return ElementTree.tostring(root, encoding="unicode")


def _check_declared(tiff: Any, label: str) -> None:
    """tifffile makes an entry for each plane that is declared, whether it is there or not."""

    def product(holder: Any, *keys: str) -> int:
        sizes = (str(holder.get(key, 1)).strip() for key in keys)
        return math.prod(int(size) for size in sizes if size.isdecimal())

    counts = [product(tiff.imagej_metadata or {}, "frames", "slices", "channels")]
    if (root := ome_root(tiff.ome_metadata)) is not None:
        images = root.findall("{*}Image/{*}Pixels")
        counts.append(sum(product(pixels, "SizeT", "SizeZ", "SizeC") for pixels in images))
        for key in ("PlaneCount", "NumPlanes"):
            counts.append(sum(product(part, key) for part in root.iterfind(".//{*}TiffData")))
    check_frame_count(max(counts), label, "planes", _MAX_PLANES)


def open_alone(path: Path) -> Any:
    """Open `path` without the other files of its OME set."""
    import tifffile

    tiff = _open(path)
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
    _refuse_raw(tiff)
    every = list(enumerate(tiff.series))
    # A thumbnail may come first, and a map has a mask.
    found = [(i, s) for i, s in every if not (s.keyframe.is_reduced or s.keyframe.is_mask)]
    found = found or every[:1]
    if not found:
        raise ValueError("it has no pictures")
    # A file that was written one frame at a time has a series for each.
    appended = len({(s.shape, s.dtype) for _, s in found}) == 1 and all(
        s.kind != "ome" and s.size == s.keyframe.size for _, s in found
    )
    return [[i for i, _ in found]] if appended else [[i] for i, _ in found]


def _refuse_raw(tiff: Any) -> None:
    """A camera's raw file is a TIFF whose first picture is a preview."""
    if not tiff.pages or tiff.pages.first.photometric in _RAW_PHOTOMETRICS:
        return
    tiff.filehandle.seek(8)
    canon = tiff.filehandle.read(3) == b"CR\x02"
    if (
        canon
        or tiff.is_dng
        or any(s.keyframe.photometric in _RAW_PHOTOMETRICS for s in tiff.series)
    ):
        raise UnreadableError(
            f"{tiff.filehandle.path} is a camera's raw file. Develop it first, for example with "
            "darktable or RawTherapee, and export it as TIFF."
        )


def shape_and_hint(series: list) -> tuple[tuple[int, ...], str]:
    """Return the shape without axes of length one, and the letters that the file gives it."""
    first = series[0]
    sizes = [(a, n) for a, n in zip(first.axes, first.shape, strict=True) if n > 1 or a in "YX"]
    if len(series) > 1:
        sizes.insert(0, (UNKNOWN, len(series)))
    hint = "".join(a if a in LETTERS else UNKNOWN for a, _ in sizes)
    shape = tuple(n for _, n in sizes)
    if hint == "SYX" and first.keyframe.is_geotiff and first.keyframe.photometric == _GREY:
        return shape, "CYX"
    # tifffile by default saves an array of three or four grey frames as planes of colour.
    if "S" in hint and ((hint == "SYX" and first.kind == "shaped") or shape[hint.index("S")] > 4):
        hint = hint.replace("S", UNKNOWN if hint == "SYX" else "C")
    return shape, hint


def is_one_block(tiff: Any, series: Any) -> bool:
    """Whether its pixels lie in a row in this very file, and not in another of the set."""
    return series.dataoffset is not None and not series.is_multifile and series[0].parent is tiff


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
        if is_one_block(tiff, series):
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
