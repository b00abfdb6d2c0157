"""Steps over every pixel of (frames, rows, columns) stacks of bands. NaN marks what is unknown."""

import numpy as np
from scipy import ndimage
from skimage import transform

from napari_egomotion.solver.engines.engine import BLOCK, LOW_PASS, MARGIN
from napari_egomotion.solver.engines.plain.sampling import sample


def high_pass(image: np.ndarray, out: np.ndarray, left: int, top: int) -> None:
    """Write an image less its local mean into `out`, from that column and row on."""
    mean = ndimage.correlate1d(ndimage.correlate1d(image, LOW_PASS, 0), LOW_PASS, 1)
    out[top : top + image.shape[0], left : left + image.shape[1]] = image - mean


def energies(images: np.ndarray, block: int) -> np.ndarray:
    """For each square of `block` pixels: how many are known, and the sum of their squares."""
    return _block_sums(np.array([np.isfinite(images), np.nan_to_num(images) ** 2]), block)


def modulate(images: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    """Multiply by a gain for each block, interpolated linearly between the blocks' centres."""
    for image, gain, target in zip(images, gains, out, strict=True):
        target[:] = image * transform.resize(gain, image.shape, order=1, mode="edge")


def warp(images: np.ndarray, matrices: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Each image's smooth surface, at the places that its matrix maps a grid to."""
    y, x = np.indices((rows, columns)).reshape(2, -1)
    views = [sample(image, matrix, x, y) for image, matrix in zip(images, matrices, strict=True)]
    return np.array(views, np.float32).reshape(-1, rows, columns)


def blur(images: np.ndarray) -> np.ndarray:
    """Images as a `warp` that moves nothing leaves them."""
    smooth = ndimage.correlate(images, np.outer([1, 4, 1], [1, 4, 1])[None] / 36)
    edges = [(0, 0), *[(MARGIN - 1, MARGIN)] * 2]
    inner = slice(MARGIN - 1, -MARGIN)
    return np.pad(smooth[:, inner, inner], edges, constant_values=np.nan)


def blend(
    frames: np.ndarray, weights: np.ndarray, decay: float, floor: float, least: np.ndarray
) -> np.ndarray:
    """Each frame's leave-one-out template: a weighted mean of the others that show each pixel.

    A frame k steps away counts by its weight times `decay ** (k - 1) + floor`. Where that adds up
    to less than the frame's entry of `least`, the template is unknown.
    """
    steps = np.abs(np.subtract.outer(*[np.arange(len(frames))] * 2))
    shares = np.where(steps, decay ** np.maximum(steps - 1, 0) + floor, 0) * weights
    total, cover = (np.tensordot(shares, x, 1) for x in (np.nan_to_num(frames), frames == frames))
    return (total / np.where(cover >= least[:, None, None], cover, np.nan)).astype(np.float32)


def moments(frames: np.ndarray, templates: np.ndarray, block: int, halo: int) -> np.ndarray:
    """The `Moments` of each square of `block` pixels, without `halo` rows above and below.

    A pixel counts if it and its four neighbours are known in both. Neighbouring rows nearly repeat
    each other, so in larger blocks than `BLOCK` every other one counts, twice.
    """
    both = np.pad([frames, templates], [(0, 0), (0, 0), (1, 1), (1, 1)], constant_values=np.nan)
    values = both[..., 1:-1, 1:-1]
    across = (both[..., 1:-1, 2:] - both[..., 1:-1, :-2]) / 2
    down = (both[..., 2:, 1:-1] - both[..., :-2, 1:-1]) / 2
    known = np.isfinite(values + across + down).all(axis=0)
    (f, t), (u, x), (v, y) = (np.where(known, a, 0) for a in (values, across, down))
    products = [known, f * f, t * t, f * t, x * f, y * f, x * t, y * t, x * x, x * y, y * y]
    products += [x * u, (x * v + y * u) / 2, y * v]
    rows = np.array(products)[:, :, halo : frames.shape[1] - halo]
    return _block_sums(rows[:, :, ::2].repeat(2, axis=2) if block > BLOCK else rows, block)


def _block_sums(values: np.ndarray, block: int) -> np.ndarray:
    *others, rows, columns = values.shape
    blocks = values.reshape(*others, rows // block, block, columns // block, block)
    return blocks.sum(axis=(-3, -1), dtype=np.float32)
