"""Starting points for steps that are too large for the pyramid alone."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.quiet import quietly
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template

#: The longest side at which pictures are correlated.
_CORRELATION_SIDE = 200
#: Texture repeats where its autocorrelation comes back to this height.
_REPEATS = 0.6


def level_within(shape: tuple[int, int], side: int, *pictures: Picture) -> int:
    """The finest level whose longest side is at most `side`, as far as the pictures have one."""
    wanted = max(0, int(np.ceil(np.log2(max(shape) / side))))
    return min(wanted, *(len(picture.levels) - 1 for picture in pictures))


def detail(level: np.ndarray) -> np.ndarray:
    """The level less its local mean, and 0 where it is unknown."""
    known = np.isfinite(level)
    values = np.where(known, level, 0)
    if known.all():
        return values - ndimage.uniform_filter(values, 9)
    share = np.maximum(ndimage.uniform_filter(known.astype(np.float32), 9), 1e-3)
    return known * (values - ndimage.uniform_filter(values, 9) / share)


def evened(level: np.ndarray) -> np.ndarray:
    """Detail at the same contrast everywhere, so that area counts and not sharpness."""
    fine = detail(level)
    strength = ndimage.uniform_filter(np.abs(fine), 9)
    return fine / (strength + strength.mean() / 2 + np.float32(1e-20))


def by_correlation(template: Template, picture: Picture, guess: np.ndarray) -> Iterator[np.ndarray]:
    """`guess` moved by the shifts of phase correlation, in two forms that fail differently."""
    from skimage import registration, transform

    level = level_within(template.shape, _CORRELATION_SIDE, template.picture, picture)
    down, up = maps.to_level(level), maps.to_level(-level)
    fixed, moving = template.picture.levels[level], picture.levels[level]
    # Undo the guess's turn and zoom only: its shift would push shared content out of view.
    middle = maps.centre(template.shape)
    turn = np.eye(3)
    turn[:2, :2] = maps.jacobian(guess, middle)
    turn = maps.shift(*maps.centre(picture.shape)) @ turn @ maps.shift(*-middle)
    if maps.distance(turn, np.eye(3), template.shape) > 2**level / 2:
        moving = transform.warp(
            moving, down @ turn @ up, output_shape=fixed.shape, cval=np.nan, clip=False
        )
    else:
        turn = np.eye(3)
    # Padding keeps a shift of over half the side from wrapping around.
    shape = [fft.next_fast_len(int(1.6 * n)) for n in np.maximum(fixed.shape, moving.shape)]
    first, second = (fft.fft2(evened(image), shape) for image in (fixed, moving))
    for normalization in (None, "phase"):
        with quietly():
            rows, columns = registration.phase_cross_correlation(
                second, first, space="fourier", normalization=normalization
            )[0]
        yield template.conform(turn @ up @ maps.shift(columns, rows) @ down)


def periods(picture: Picture) -> list[np.ndarray]:
    """The shortest (x, y) shifts after which the texture seems to repeat; usually none."""
    found: list[np.ndarray] = []
    coarse = level_within(picture.shape, 160, picture)
    for level in sorted({0, coarse, level_within(picture.shape, 80, picture)}):
        # Fine patterns show in the middle of the finest level, wide ones on a coarse level.
        image = picture.levels[level]
        top, left = np.maximum(np.array(image.shape) - (160 if level >= coarse else 96), 0) // 2
        # Evened, or one sharp landmark would hide a soft lattice.
        image = evened(image[top : len(image) - top, left : image.shape[1] - left])
        similarity = _autocorrelation(image)
        middle = np.array(similarity.shape) // 2
        if np.count_nonzero(similarity > _REPEATS) < 2:
            continue
        hills, count = ndimage.label(similarity > _REPEATS, np.ones((3, 3)))
        others = [k for k in range(1, count + 1) if k != hills[tuple(middle)]]
        if others:
            peaks = np.array(ndimage.maximum_position(similarity, hills, others)) - middle
            peaks = peaks[np.argsort(np.hypot(*peaks.T), kind="stable")]
            for shift in [peak[::-1] * 2.0**level for peak in peaks if tuple(peak) > (0, 0)][:3]:
                if all(np.abs(shift - known).max() > 2**level for known in found):
                    found.append(shift)
    return found


def _autocorrelation(image: np.ndarray) -> np.ndarray:
    """For shifts of up to half of each side, with no shift in the middle and a value of 1."""
    shape = [fft.next_fast_len(n + n // 2 + 1, real=True) for n in image.shape]
    sums = fft.irfft2(np.abs(fft.rfft2(image, shape)) ** 2, shape)
    down, across = (np.arange(-(n // 2), n // 2 + 1) for n in image.shape)
    shared = np.outer(1 - np.abs(down) / image.shape[0], 1 - np.abs(across) / image.shape[1])
    return sums[np.ix_(down, across)] / (shared * (sums[0, 0] + 1e-30))
