"""The sums from which a film is aligned to its templates."""

import numpy as np

from napari_egomotion.solver.engines.engine import BLOCK


def moments(frames: np.ndarray, templates: np.ndarray, fields: int) -> np.ndarray:
    """The first fields of `Moments`, for two (frames, rows, columns) arrays of whole blocks.

    A pixel counts if it and its four neighbours are known in both.
    """
    both = np.pad([frames, templates], [(0, 0), (0, 0), (1, 1), (1, 1)], constant_values=np.nan)
    values = both[..., 1:-1, 1:-1]
    across = (both[..., 1:-1, 2:] - both[..., 1:-1, :-2]) / 2
    down = (both[..., 2:, 1:-1] - both[..., :-2, 1:-1]) / 2
    known = np.isfinite(values + across + down).all(axis=0)
    (f, t), (u, x), (v, y) = (np.where(known, a, 0) for a in (values, across, down))
    products = [known, f * f, t * t, f * t, x * f, y * f, x * t, y * t, x * x, x * y, y * y]
    products += [x * u, (x * v + y * u) / 2, y * v]
    count, rows, columns = frames.shape
    blocks = count, rows // BLOCK, BLOCK, columns // BLOCK, BLOCK
    return np.array(
        [p.reshape(blocks).sum(axis=2).sum(axis=3) for p in products[:fields]], np.float32
    )
