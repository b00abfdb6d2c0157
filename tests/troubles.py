"""Seeded films with known motion and one or two troubles, and the verdict on a measured motion."""

import warnings
from typing import NamedTuple

import numpy as np
from scenes import error, picture, views, wander
from scipy import ndimage, signal

import napari_egomotion as ego

PICTURES = [
    "immunohistochemistry",
    "hubble_deep_field",
    "cell",
    "moon",
    "coins",
    "camera",
    "rocket",
]
COUNT = 24


def _grid(frames):
    return np.indices(frames.shape[1:]).astype(float)


def _field(rng, shape, sigma):
    field = ndimage.gaussian_filter(rng.normal(size=shape), sigma, axes=(-2, -1))
    return field / field.std()


def _times(frames):
    return np.linspace(0, 1, len(frames))[:, None, None]


# Each gives the spoilt frames. `size` runs from mild, 0, to severe, 1.


def shadow(frames, rng, size):
    """A cloud's hard edge crosses the view."""
    y, x = _grid(frames)
    edge = x + 0.4 * y + 12 * _field(rng, y.shape, 12) - 1.4 * x.max() * _times(frames)
    return frames * (1 - (0.3 + 0.5 * size) * (0.5 - edge / 4).clip(0, 1))


def bubble(frames, rng, size):
    """A dark ring grows."""
    y, x = _grid(frames) - rng.uniform(40, 100, (2, 1, 1))
    radius = 8 + (15 + 30 * size) * _times(frames)
    return frames * (1 - 0.9 * np.exp(-(((np.hypot(y, x) - radius) / 3) ** 2)))


def rain(frames, rng, size):
    drops = rng.random(frames.shape) < 2e-4 + 2e-3 * size
    return frames + 12 * ndimage.gaussian_filter(drops * 1.0, (0, 6, 0.6))


def plankton(frames, rng, size):
    """Bright specks stream by, each at its own speed."""
    frames, shape = frames.copy(), frames.shape[1:]
    count = int(15 + 60 * size)
    starts, speeds = rng.uniform(0, shape, (count, 2)), rng.normal((1, 3), 1.5, (count, 2))
    for t, frame in enumerate(frames):
        specks = np.zeros(shape)
        specks[tuple(((starts + t * speeds) % shape).astype(int).T)] = 12
        frame += ndimage.gaussian_filter(specks, 1.4)
    return frames


def fibres(frames, rng, size):
    """The honeycomb of an endoscope's bundle."""
    y, x = _grid(frames)
    angles, pitch = rng.uniform(0, 1) + np.pi / 3 * np.arange(3), rng.uniform(5, 9)
    waves = sum(np.cos(2 * np.pi / pitch * (x * np.cos(a) + y * np.sin(a))) for a in angles)
    return frames * (1 + (0.05 + 0.2 * size) * waves)


def pixel_gains(frames, rng, size):
    return frames * rng.normal(1, 0.03 + 0.2 * size, frames.shape[1:])


def fringes(frames, rng, size):
    """Curved rings of a cover glass, which stay with the sensor."""
    return frames * (1 + (0.03 + 0.15 * size) * np.sin(6 * _field(rng, frames.shape[1:], 25)))


def speckle(frames, rng, size):
    """Laser light, new in every frame."""
    return frames * (1 + (0.05 + 0.25 * size) * _field(rng, frames.shape, 1.2))


def caustics(frames, rng, size):
    """Light that ripples through water."""
    light = ndimage.gaussian_filter1d(_field(rng, frames.shape, 7), 1, axis=0)
    return frames * (1 + (0.2 + 0.8 * size) * np.exp(-((3 * light) ** 2)))


def dimmer(frames, rng, size):
    """A pulsed lamp, as a rolling shutter sees it."""
    phases = _grid(frames)[0] / rng.uniform(3, 10) + rng.uniform(0, 7, (len(frames), 1, 1))
    return frames * (1 + (0.1 + 0.4 * size) * np.tanh(3 * np.sin(phases)))


def dropouts(frames, rng, size):
    """Rows that never arrived."""
    frames = frames.copy()
    for t in rng.choice(len(frames), 8):
        top = rng.integers(0, frames.shape[1])
        frames[t, top : top + int(8 + 40 * size)] = 0
    return frames


def smear(frames, rng, size):
    """Vibration during each exposure."""
    sigmas = rng.exponential(0.3 + size, (len(frames), 2))
    return np.array([ndimage.gaussian_filter(*pair) for pair in zip(frames, sigmas, strict=True)])


def tone(frames, rng, size):
    """An automatic tone curve."""
    return frames.clip(0) ** np.exp(rng.normal(0, 0.1 + 0.4 * size, (len(frames), 1, 1)))


def reticle(frames, rng, size):
    """Cross-hairs and a ring, drawn over every frame."""
    y, x = _grid(frames) - np.reshape(frames.shape[1:], (2, 1, 1)) // 2
    lines = np.minimum(np.minimum(abs(x), abs(y)), abs(np.hypot(x, y) - 40))
    return np.where(lines < 0.6 + size, 1.0, frames)


def _spots(places, shape, sigma):
    image = np.zeros(shape)
    image[tuple((places % shape).astype(int).T)] = 2 * np.pi * sigma**2
    return ndimage.gaussian_filter(image, sigma)


def ripple(frames, rng, size):
    """Electrical interference, at a new phase in every frame."""
    phases = np.tensordot(rng.uniform(0.2, 1.2, 2), _grid(frames), 1)
    phases = phases + rng.uniform(0, 7, (len(frames), 1, 1))
    return frames + (0.03 + 0.15 * size) * (1 + np.sin(phases))


def dust(frames, rng, size):
    shape = frames.shape[1:]
    specks = _spots(rng.uniform(0, shape, (int(10 + 40 * size), 2)), shape, 2)
    return frames * np.exp(-(0.3 + size) * specks)


def passer(frames, rng, size):
    """A sharp object, of up to a fifth of the view, crosses it."""
    frames, side = frames.copy(), int(min(frames.shape[1:]) * (0.2 + 0.25 * size))
    top, lefts = rng.integers(0, side), np.linspace(0, frames.shape[2] - side, len(frames))
    for frame, left in zip(frames, lefts.astype(int), strict=True):
        frame[top : top + side, left : left + side] = picture("astronaut", side)
    return frames


def crawlers(frames, rng, size):
    """Bright cells that wander, each in its own way."""
    shape, count = frames.shape[1:], int(frames[0].size * (1 + 3 * size) / 5000)
    steps = rng.normal(0, 0.8, (len(frames), count, 2)) + rng.normal(0, 0.5, (count, 2))
    paths = rng.uniform(0, shape, (count, 2)) + steps.cumsum(axis=0)
    return frames + 0.6 * np.array([_spots(places, shape, 4) for places in paths])


def flashes(frames, rng, size):
    """Cells that fire, and fade over a few frames."""
    shape, count = frames.shape[1:], 1 + int(frames[0].size * size / 8000)
    light = np.array([_spots(rng.uniform(0, shape, (count, 2)), shape, 4) for _ in frames])
    return frames + signal.lfilter([0.5 + 1.5 * size], [1, -0.7], light, axis=0)


def glow(frames, rng, size):
    """Uneven stray light grows while the sample bleaches."""
    light = np.exp(_field(rng, frames.shape[1:], 40) / 2) * _times(frames)
    return frames * np.exp(-2 * size * _times(frames)) + size * light


def burst(frames, rng, size):
    """For a few frames, a stimulating laser draws bright stripes."""
    frames, start = frames.copy(), rng.integers(3, len(frames) - 8)
    for frame in frames[start : start + 5]:
        frame += (0.5 + 3 * size) * (np.sin(_grid(frames)[0] / 2 + rng.uniform(0, 7)) > 0.5)
    return frames


def column_noise(frames, rng, size):
    """Each column's amplifier has its own offset."""
    return frames + (0.02 + 0.1 * size) * rng.random(frames.shape[2])


TROUBLES = {
    trouble.__name__: trouble
    for trouble in (
        *(shadow, bubble, rain, plankton, fibres, pixel_gains, fringes),
        *(speckle, caustics, dimmer, dropouts, smear, tone, reticle),
        *(ripple, dust, passer, crawlers, flashes, glow, burst, column_noise),
    )
}


class Film(NamedTuple):
    frames: np.ndarray
    truth: np.ndarray
    model: str
    story: str


def film(seed, *names, shape=(160, 192)):
    """By default with one or two random troubles."""
    rng = np.random.default_rng(seed)
    name, model = rng.choice(PICTURES), rng.choice(["translation", "rigid", "affine"])
    names = names or rng.choice(list(TROUBLES), rng.integers(1, 3), replace=False)
    truth = wander(COUNT, shape, rng.uniform(0.4, 2.5), 0.15 * (model != "translation"), seed)
    frames, story = views(picture(name), truth, shape), [name, model]
    for trouble in names:
        frames = TROUBLES[trouble](frames, rng, size := rng.random())
        story.append(f"{trouble} {size:.1f}")
    counts = rng.poisson((frames.clip(0) + 0.02) * 10 ** rng.uniform(1.8, 3.3))
    return Film(counts.astype(np.uint16), truth, str(model), ", ".join(story))


def outcome(film):
    """One of "right", "flagged or vague" and "silently wrong"; the errors; their uncertainties."""
    with warnings.catch_warnings(action="ignore", category=ego.MotionWarning):
        motion = ego.estimate(film.frames, model=film.model)
    errors, doubts = [], []
    for segment in np.unique(motion.segments[motion.usable]):
        frames = np.flatnonzero(motion.usable & (motion.segments == segment))
        both = (x[frames] @ np.linalg.inv(x[frames[0]]) for x in (motion.matrices, film.truth))
        errors += error(*both, film.frames.shape)[1:].tolist()
        doubts += motion.uncertainty[frames[1:]].tolist()
    errors, doubts = np.array(errors), np.array(doubts)
    if (errors > np.maximum(1, 3 * doubts)).any():
        return "silently wrong", errors, doubts
    is_whole = motion.usable.mean() >= 0.9 and not motion.segments.any()
    return "right" if is_whole and errors.max() <= 1 else "flagged or vague", errors, doubts
