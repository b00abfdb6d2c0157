"""Flights and tile scans over a known ground."""

from dataclasses import dataclass, replace

import numpy as np
from scenes import as_bytes, picture
from scipy import ndimage
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from napari_egomotion.files.opening import as_stack
from napari_egomotion.geometry import maps

SHAPE = (180, 240)
FOV = 65.0
FOCAL = SHAPE[1] / 2 / np.tan(np.radians(FOV) / 2)
#: A pixel of the ground, and the easting and northing of its first.
METRES, CORNER = 0.25, np.array([400_000.0, 6_100_000.0])
LEVEL = 350.0


def ground_of(side, rng):
    """A real picture, with grain that an enlargement lacks."""
    ground = ndimage.zoom(picture(side=512), side / 512, order=1) / 2 + 0.25
    for blur in (1.2, 4):
        grain = ndimage.gaussian_filter(rng.standard_normal(ground.shape, np.float32), blur)
        ground += 0.06 * grain / grain.std()
    return ground


@dataclass
class Flight:
    ground: np.ndarray
    #: Camera-to-ground. The ground's x and y are the columns and rows of its picture.
    rotations: np.ndarray
    centres: np.ndarray
    barrel: float = 0.0
    #: The hills' height, in the ground's pixels.
    relief: float = 0.0

    def height(self, places):
        return self.relief * np.sin(places[:, 0] / 55) * np.cos(places[:, 1] / 70)

    def on_ground(self, points, t):
        """(x, y) in photograph t, to (x, y) on the ground."""
        rays = (points - maps.centre(SHAPE)) / FOCAL
        rays = rays * (1 + self.barrel * (rays**2).sum(axis=1, keepdims=True))
        rays = np.column_stack([rays, np.ones(len(rays))]) @ self.rotations[t].T
        depths = np.full((len(rays), 1), -self.centres[t, 2])
        for _ in range(12 if self.relief else 1):
            places = self.centres[t, :2] + depths * rays[:, :2] / rays[:, 2:]
            depths = -self.centres[t, 2] - self.height(places)[:, None]
        return places

    def on_earth(self, points, t):
        """The same, to easting, northing and height."""
        places = self.on_ground(points, t)
        heights = LEVEL + METRES * self.height(places)
        return np.column_stack([CORNER + places * [METRES, -METRES], heights])

    def clicks(self, places):
        """The lines of a gcp_list.txt for (x, y) on the ground, with frames for file names."""
        lines = []
        for number, place in enumerate(places):
            for t in range(len(self.centres)):
                fit = least_squares(
                    lambda p, t=t, place=place: self.on_ground(p[None], t)[0] - place,
                    maps.centre(SHAPE),
                    bounds=(0, SHAPE[::-1]),
                )
                if fit.cost < 1e-8:
                    lines.append(
                        [*self.on_earth(fit.x[None], t)[0].round(3), *fit.x, t, f"p{number}"]
                    )
        return lines

    def photographs(self):
        pixels = np.indices(SHAPE)[::-1].reshape(2, -1).T
        places = (self.on_ground(pixels, t).T[::-1] for t in range(len(self.centres)))
        views = (ndimage.map_coordinates(self.ground, place, order=1) for place in places)
        return np.array([as_bytes(v.reshape(SHAPE), seed=t) for t, v in enumerate(views)])

    def with_gps(self, error=0.0):
        places = CORNER + self.centres[:, :2] * [METRES, -METRES] + error
        return replace(as_stack(self.photographs(), "TYX"), _places=places, _epsg=32633, fov=FOV)


def lanes(count, length, rng, *, barrel=0.06, tilt=6.0, shuffled=False):
    """Back and forth, with 60 % of overlap along a lane and 45 % between lanes."""
    lane, step = np.divmod(np.arange(count * length), length)
    step = np.where(lane % 2, length - 1 - step, step)
    centres = np.column_stack([230 + 130 * lane, 230 + 72 * step, np.full(len(lane), -FOCAL)])
    angles = rng.normal(0, [8, tilt, tilt], (len(lane), 3)).clip(-15, 15)
    angles[:, 0] += 180 * lane
    rotations = Rotation.from_euler("zyx", angles, degrees=True).as_matrix()
    order = rng.permutation(len(lane)) if shuffled else slice(None)
    ground = ground_of(int(centres.max()) + 260, rng)
    return Flight(ground, rotations[order], rng.normal(centres, 5)[order], barrel)


def tile_scan(ground, side, rng, *, size=200, overlap=0.12):
    """Shuffled tiles as photon counts, and the (x, y) of each one's first pixel on the ground."""
    corners = 8 + size * (1 - overlap) * np.array(list(np.ndindex(side, side)))
    corners = rng.permutation(corners + rng.uniform(-2, 2, corners.shape))
    surface, pixels = ndimage.spline_filter(ground), np.indices((size, size))
    tiles = [
        ndimage.map_coordinates(surface, pixels + corner[::-1, None, None], prefilter=False)
        for corner in corners
    ]
    return rng.poisson(50 + 2000 * np.clip(tiles, 0, None)).astype(np.uint16), corners


def aligned(found, true):
    """(N, 2) points, after the similarity that takes them nearest to the true ones."""
    p, q = found @ [1, 1j], true @ [1, 1j]
    p = p - p.mean()
    p = np.vdot(p, q) / np.vdot(p, p) * p + q.mean()
    return np.column_stack([p.real, p.imag])


def on_map(motion, points, t):
    back = np.linalg.inv(motion.matrices[t] @ motion.ground.matrix)
    return maps.project(back, motion._lens.undistort(points))


def shape_error(motion, flight):
    """The worst distance of a point of the map from its true place, in the ground's pixels."""
    points, frames = maps.grid(SHAPE, 3), np.flatnonzero(motion.usable)
    found = np.vstack([on_map(motion, points, t) for t in frames])
    true = np.vstack([flight.on_ground(points, t) for t in frames])
    return np.hypot(*(aligned(found, true) - true).T).max()
