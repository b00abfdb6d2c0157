"""Starting points for steps that are too large for the pyramid alone."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.quiet import quietly
from napari_egomotion.solver.pictures.picture import Picture, to_level
from napari_egomotion.solver.pictures.template import Template

#: The longest side at which pictures are correlated, and those at which features are sought.
_CORRELATION_SIDE = 200
_FEATURE_SIDES = (420, 840)
_MOST_FEATURES = 2500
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
    down, up = to_level(level), np.linalg.inv(to_level(level))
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


def by_features(template: Template, picture: Picture) -> Iterator[np.ndarray]:
    """What matched SIFT features agree on, first on small copies of the pictures."""
    from skimage import feature, measure, transform

    kind = {
        "translation": transform.EuclideanTransform,
        "rigid": transform.EuclideanTransform,
        "similarity": transform.SimilarityTransform,
        "affine": transform.AffineTransform,
        "homography": transform.ProjectiveTransform,
    }[template.model]
    for side in _FEATURE_SIDES:
        found = [_features(p, side) for p in (template.picture, picture)]
        (before, first, _), (after, second, pixel) = found
        if min(len(before), len(after)) < 4:
            continue
        pairs = feature.match_descriptors(first, second, max_ratio=0.85)
        square = np.diag([template.aspect, 1, 1])
        points = maps.project(square, before[pairs[:, 0]]), maps.project(square, after[pairs[:, 1]])
        needed = {"homography": 4, "affine": 3}.get(template.model, 2)
        if len(pairs) < needed + 2:
            continue
        with quietly():
            fit, inliers = measure.ransac(
                points, kind, needed, 2.5 * pixel, max_trials=500, stop_probability=0.999, rng=0
            )
        if fit and inliers.sum() >= needed + 2 and np.isfinite(fit.params).all():
            matrix = np.linalg.inv(square) @ fit.params @ square
            if template.is_plausible(matrix):
                yield template.conform(matrix)
        if len(pairs) > 100 or max(*template.shape, *picture.shape) < side / 2:
            break


def _features(picture: Picture, side: int) -> tuple[np.ndarray, np.ndarray, float]:
    """(x, y) positions, descriptors, and the size of the pixels that they were found in."""
    from skimage import feature

    if side in picture.features:
        return picture.features[side]
    level = level_within(picture.shape, side, picture)
    image = picture.levels[level]
    known = np.isfinite(image)
    low, middle, high = np.percentile(image[known], [0.1, 50, 99.9]) if known.any() else (0, 0, 0)
    image = (np.where(known, image, middle) - low) / ((high - low) or 1)
    sift = feature.SIFT(upsampling=2 if max(image.shape) <= side / 2 else 1, c_dog=0.005)
    try:
        sift.detect_and_extract(image.astype(np.float32))
    except (RuntimeError, IndexError, ValueError):  # It found none, or has too few pixels.
        found = np.empty((0, 2)), np.empty((0, 128)), 1.0
    else:
        largest = np.argsort(-sift.sigmas, kind="stable")[:_MOST_FEATURES]
        points = maps.project(np.linalg.inv(to_level(level)), sift.positions[largest, ::-1])
        found = points, sift.descriptors[largest], 2.0**level
    picture.features[side] = found
    return found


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
        likeness = _autocorrelation(image)
        middle = np.array(likeness.shape) // 2
        if np.count_nonzero(likeness > _REPEATS) < 2:
            continue
        hills, count = ndimage.label(likeness > _REPEATS, np.ones((3, 3)))
        others = [k for k in range(1, count + 1) if k != hills[tuple(middle)]]
        if others:
            peaks = np.array(ndimage.maximum_position(likeness, hills, others)) - middle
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
