"""Files that are a header and then one array: NumPy's .npy, and MRC."""

import math
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.vendors.series import (
    first_bytes,
    library,
    to_stack,
)
from napari_egomotion.stacks.arrays import check_dtype
from napari_egomotion.stacks.recording import Recording
from napari_egomotion.stacks.source import damaged, reading, unknown_version
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.units import calibration

MRC_ENDINGS = (".mrc", ".mrcs", ".map", ".st", ".ali", ".rec")
_IMOD_STAMP = 1146047817


def is_npy(path: Path) -> bool:
    return first_bytes(path, 6) == np.lib.format.MAGIC_PREFIX


def open_npy(path: Path, axes: str | None) -> Stack:
    npy = np.lib.format
    with reading(path), path.open("rb") as file:
        major, minor = npy.read_magic(file)
        if major > 3:
            raise unknown_version(path, "the .npy", f"{major}.{minor}", "up to 3.0")
        header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, is_fortran, dtype = header(file)
        offset = file.tell()
    if len(shape) > 3 and shape[-1] == 1:
        shape = shape[:-1]
    shape = (*(n for n in shape[:-2] if n != 1), *shape[-2:])
    recording = _recording(path, offset, shape, None, dtype, "F" if is_fortran else "C")
    return to_stack(path, recording, axes, dict)


def is_mrc(path: Path) -> bool:
    header = first_bytes(path, 1024)
    if len(header) < 1024:
        return False
    # Files from before 2000, and some cameras' since, lack the signature.
    is_claimed = header[208:212] in (b"MAP ", b"MAP\0") or path.suffix.lower() in MRC_ENDINGS
    sizes_and_mode = (np.frombuffer(header, f"{order}i4", 4) for order in "<>")
    return is_claimed and any(min(n[:3]) > 0 and 0 <= n[3] <= 101 for n in sizes_and_mode)


def open_mrc(path: Path, axes: str | None) -> Stack:
    utils = library("mrcfile.utils", path, "an MRC")
    header = _mrc_header(path)
    try:
        dtype = utils.data_dtype_from_header(header)
    except ValueError:
        raise ValueError(
            f"{path} has MRC mode {header.mode}, which cannot be read. "
            "Convert it to mode 0, 1, 2, 6 or 12, for example with IMOD's newstack."
        ) from None
    # The standard's bytes are signed. IMOD's are so only where its flag says it.
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
    if header.mode == 0 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    with reading(path):
        shape = utils.data_shape_from_header(header)
        if header.nsymbt < 0 or math.prod(shape[:-2]) != header.nz:
            raise ValueError("its header contradicts itself")
    named = zip("TZYX"[-len(shape) :], shape, strict=True)
    sizes = {letter: int(n) for letter, n in named if n != 1 or letter in "YX"}
    offset = header.nbytes + int(header.nsymbt)
    recording = _recording(path, offset, tuple(sizes.values()), "".join(sizes), dtype, "C")
    return to_stack(path, recording, axes, partial(_mrc_fields, header))


def _mrc_header(path: Path) -> Any:
    """mrcfile's own opening refuses, or warns of, a header without signature or machine stamp."""
    from mrcfile.dtypes import HEADER_DTYPE

    start = first_bytes(path, HEADER_DTYPE.itemsize)
    headers = [np.frombuffer(start, HEADER_DTYPE.newbyteorder(order)) for order in "<>"]
    # Small numbers become huge in the wrong byte order.
    best = min(headers, key=lambda h: sum(abs(int(h[n][0])) for n in ("nx", "ny", "nz", "mode")))
    return best.reshape(()).view(np.recarray)


def _mrc_fields(header: Any) -> dict[str, Any]:
    cells = zip(header.cella.item(), (header.mx, header.my, header.mz), strict=True)
    steps = [(length / int(count) if count else None, "angstrom") for length, count in cells]
    order = [int(header.mapc), int(header.mapr), int(header.maps)]
    x, y, z = [steps[i - 1] for i in order] if sorted(order) == [1, 2, 3] else steps
    return calibration(y, x, z)


def _recording(
    path: Path, offset: int, shape: tuple[int, ...], hint: str | None, dtype: np.dtype, order: str
) -> Recording:
    check_dtype(dtype, str(path))
    needed, size = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if needed > size or min(shape, default=0) < 0:
        raise damaged(path, f"it declares the shape {shape}, but has only {size:,} bytes")
    take = partial(_take, offset, shape, dtype, order)
    return Recording(shape=shape, hint=hint, dtype=dtype, open=nullcontext, take=take)


def _take(
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    order: Any,
    path: Path,
    axis: int | None,
    at: int,
) -> np.ndarray:
    # Mapped for each frame: a lasting map would lock the file, and count as memory in use.
    whole = np.memmap(path, dtype, "r", offset, shape, order)
    return np.array(whole if axis is None else whole[(slice(None),) * axis + (at,)], order="C")
