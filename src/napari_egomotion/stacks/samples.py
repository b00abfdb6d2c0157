"""Sample stacks with a known motion, filmed over pictures that ship inside scikit-image."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from skimage import color, data, draw, transform

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.stacks.arrays import array_stack
from napari_egomotion.stacks.stack import Stack


@dataclass(frozen=True, eq=False)
class Sample:
    """A stack, the simplest model that fits it, and its true motion.

    `truth[t]` maps (x, y, 1) in frame 0 to frame t, like `Motion.matrices`.
    """

    stack: Stack
    truth: np.ndarray
    model: str


def drifting_timelapse() -> Sample:
    """Fluorescent tissue on a stage that drifts and turns, with bleaching and photon noise."""
    rng, count, shape = np.random.default_rng(0), 48, (384, 384)
    stain = ndimage.gaussian_filter(1 - color.rgb2gray(data.immunohistochemistry()), 0.7)
    photons = 20 + 3000 * (stain / stain.max()) ** 2.5
    time = np.linspace(0, 1, count)
    drift = np.column_stack([56 * time - 28, 20 - 42 * (1 - np.exp(-3 * time))])
    drift += _shake(rng, count, 1.2, 2)
    views = _views_from_above(maps.centre(photons.shape) + drift, 4 * time - 2, 1, shape)
    frames = _film(photons, views, shape) * np.exp(-0.25 * time)[:, None, None]
    stack = replace(
        array_stack(rng.poisson(frames).astype(np.uint16), "TYX"),
        pixel_size=(0.65, 0.65),
        unit="um",
        times=30.0 * np.arange(count),
        _name="the drifting time-lapse",
    )
    return Sample(stack, _from_first(views), "rigid")


def two_stains() -> tuple[Stack, Stack]:
    """A stained section in colour, and its fluorescence: turned, bent, and with larger pixels."""
    rng, section, shape = np.random.default_rng(3), data.immunohistochemistry(), (230, 250)
    glow = ndimage.gaussian_filter(color.rgb2hed(section)[..., 2], 0.7)
    y, x = np.indices(shape) - maps.centre(shape)[::-1, None, None]
    bent = x + 2 * np.sin(y / 40) + 1j * (y + 2 * np.cos(x / 50))
    places = 1.5 * np.exp(0.6j) * bent + (262 + 250j)
    plane = ndimage.map_coordinates(glow, [places.imag, places.real]).clip(0)
    counts = rng.poisson(20 + 1500 * plane / plane.max()).astype(np.uint16)
    both = array_stack(section, "YXS"), array_stack(counts, "YX")
    fixed, moving = (
        replace(x, pixel_size=(size, size), unit="um")
        for x, size in zip(both, (0.5, 0.75), strict=True)
    )
    return fixed, moving


def handheld_pan() -> Sample:
    """A shaky camera that turns to look along a motorcycle, at 30 frames a second."""
    rng, count, shape, focal = np.random.default_rng(1), 60, (336, 448), 700.0
    scene = data.stereo_motorcycle()[0]
    degrees = _shake(rng, count, 0.5, 3)
    degrees[:, 1] -= 7.5 * np.cos(np.linspace(0, np.pi, count))
    turns = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    lens = np.diag([focal, focal, 1])
    views = (
        maps.shift(*maps.centre(scene.shape[:2]))
        @ lens
        @ turns
        @ np.linalg.inv(maps.shift(*maps.centre(shape)) @ lens)
    )
    stack = replace(
        _as_video(_film(scene, views, shape), rng),
        times=np.arange(count) / 30,
        fov=float(np.degrees(2 * np.arctan(shape[1] / 2 / focal))),
        _name="the hand-held pan",
    )
    return Sample(stack, _from_first(views), "homography")


def drone_survey() -> Sample:
    """A drone that looks down on made-up farmland, flying out and back along the next strip."""
    rng, count, shape = np.random.default_rng(2), 64, (288, 384)
    land = _farmland(rng, (680, 1000))
    time = np.linspace(0, 1, count)
    path = np.column_stack(
        [255 + 490 * np.sin(np.pi * time), 340 + 105 * np.tanh(7 * (time - 0.5))]
    )
    heading = 6 * np.sin(2 * np.pi * time) + _shake(rng, count, 0.5, 1)[:, 0]
    height = 1 + 0.04 * np.sin(3 * np.pi * time)
    views = _views_from_above(path + _shake(rng, count, 2, 2), heading, height, shape)
    stack = replace(
        _as_video(_film(land, views, shape), rng),
        pixel_size=(0.5, 0.5),
        unit="m",
        times=np.arange(count) / 1.0,
        _name="the drone survey",
    )
    return Sample(stack, _from_first(views), "similarity")


def _shake(rng: np.random.Generator, count: int, size: float, axes: int) -> np.ndarray:
    """(count, axes) tremor with a standard deviation of `size`."""
    tremor = ndimage.gaussian_filter1d(rng.normal(size=(count, axes)), 1, axis=0)
    return size * tremor / tremor.std(axis=0)


def _views_from_above(
    centres: np.ndarray, degrees: np.ndarray, zoom: np.ndarray | float, shape: Shape
) -> np.ndarray:
    """Maps from each frame to the scene, which put the frame's middle at the (x, y) `centres`."""
    views = Rotation.from_euler("z", degrees[:, None], degrees=True).as_matrix()
    views[:, :2, :2] *= np.reshape(zoom, (-1, 1, 1))
    views[:, :2, 2] = centres
    return views @ maps.shift(*-maps.centre(shape))


def _from_first(views: np.ndarray) -> np.ndarray:
    truth = maps.normalized(np.linalg.inv(views) @ views[0])
    truth[0] = np.eye(3)
    return truth


def _film(scene: np.ndarray, views: np.ndarray, shape: Shape) -> np.ndarray:
    scene = scene.astype(np.float32)
    return np.stack(
        [transform.warp(scene, view, output_shape=shape, order=3, mode="reflect") for view in views]
    )


def _as_video(frames: np.ndarray, rng: np.random.Generator) -> Stack:
    frames += 1.5 * rng.standard_normal((*frames.shape[:3], 1), dtype=np.float32)
    return array_stack(np.rint(frames).clip(0, 255).astype(np.uint8), "TYXS")


_CROPS = np.array(
    [(92, 132, 62), (124, 152, 72), (204, 180, 104), (146, 112, 78), (70, 112, 60), (176, 170, 90)]
)
_TRACK, _HEDGE, _LEAVES = (214, 200, 172), (44, 72, 40), (56, 100, 48)


def _farmland(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """Furrowed fields between hedges and tracks, textured with photographs of grass and gravel."""
    grass, gravel = (
        np.pad(texture / texture.mean(), [(0, side) for side in shape], mode="reflect")[
            : shape[0], : shape[1], None
        ]
        for texture in (data.grass(), data.gravel())
    )
    pixels = np.moveaxis(np.indices(shape), 0, -1)
    lattice = np.mgrid[0 : shape[0] + 120 : 120, 0 : shape[1] + 150 : 150].reshape(2, -1).T
    farms = lattice + rng.uniform(-40, 40, lattice.shape)
    field = KDTree(farms).query(pixels[::2, ::2])[1].repeat(2, axis=0).repeat(2, axis=1)
    crops = rng.choice(_CROPS, len(farms)) * rng.uniform(0.9, 1.1, (len(farms), 1))
    furrows = np.exp(1j * rng.uniform(0, np.pi, len(farms))) * rng.uniform(0.5, 0.9, len(farms))
    phase = pixels[..., 0] * furrows.real[field] + pixels[..., 1] * furrows.imag[field]
    land = crops[field] * (0.75 + 0.25 * grass + 0.04 * np.sin(phase)[..., None])

    hedges = ndimage.morphological_gradient(field, size=4) > 0
    land[hedges] = _HEDGE * (0.5 + 0.5 * gravel[hedges])
    row, column = np.moveaxis(pixels, -1, 0)
    to_track = np.minimum(
        np.abs(row - 0.3 * shape[0] - 0.2 * column - 40 * np.sin(column / 130)),
        np.abs(column - 0.7 * shape[1] + 0.3 * row - 30 * np.sin(row / 90)),
    )
    land += (5 - to_track).clip(0, 1)[..., None] * (_TRACK * (0.8 + 0.2 * gravel) - land)
    for spot in rng.choice(np.argwhere(hedges & (to_track > 14)), 450):
        radius = rng.uniform(4, 9)
        land[draw.disk(spot + radius / 2, radius, shape=shape)] *= 0.6
        crown = draw.disk(spot, radius, shape=shape)
        sunlit = 1 - 0.25 * (crown[0] + crown[1] - spot.sum())[:, None] / radius
        land[crown] = _LEAVES * sunlit * (0.6 + 0.4 * gravel[crown])
    return ndimage.gaussian_filter(land, (0.6, 0.6, 0))
