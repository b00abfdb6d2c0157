"""What an engine must provide, and the numbers that both engines share.

`plain` is the readable definition on scikit-image. `compiled` does the same with numba.
"""

from functools import cache
from importlib import import_module
from typing import NamedTuple, Protocol, cast

import numpy as np

ENGINES = ("numba", "skimage")

#: scikit-image's own blur for a pyramid that halves.
SIGMA = 2 / 3
#: Pixels this near a level's edge have felt the padding of the blur.
MARGIN = 3
#: A speck stands this many times further from its neighbours than they do from each other.
SPECK_RATIO = 3.0
#: It also stands out by this many times the noise.
SPECK_NOISES = 4.0
#: The biweight's cut-off in standard deviations: 95 % efficient on Gaussian noise.
TUKEY = 4.685
#: The variance of a Gaussian over the median of its squares.
MEDIAN_TO_VARIANCE = 2.198
#: How many residuals a robust scale is taken from.
SCALE_SAMPLES = 256
#: Holds the light's slope near zero where it could pass for a shift, as on one round blob.
SLOPE_RIDGE = 0.05
#: The curvature is taken from a sample of the points, of up to twice this size.
CURVATURE_POINTS = 3000
#: A cell whose gradients correlate this well shows the same thing in both pictures.
MATCHED = 0.5
#: A cell with this many times the expected residual variance holds something else.
FOREIGN = 4.0
#: Every cell may be off by the root of this, in pixels of the level.
LEAST_SLACK = 0.02**2
#: A cell follows the fit if it would move less than this, in pixels of the level.
NEAR = 0.5

#: The rows of `Points.table`. Positions and gradients are in unit coordinates, values are centred
#: and scaled, and BRIGHTNESS is the value above black.
X, Y, VALUE, BRIGHTNESS, GRADIENT_X, GRADIENT_Y = range(6)
#: The columns of `Evidence.cells`: sums over a cell's visible points, of the residual (R) and of
#: products of the gradients of the template (F) and of the warped picture (G).
COUNT, R, RR, FXX, FXY, FYY, FGXX, FGXY, FGYY, GG, FXR, FYR, INLIERS = range(13)
#: The side of a block, in pixels.
BLOCK = 4


class Moments(NamedTuple):
    """Sums over blocks of a frame (f), its template (t), and their gradients along x and y."""

    pixels: np.ndarray
    ff: np.ndarray
    tt: np.ndarray
    ft: np.ndarray
    #: The template's gradient, times the frame and times the template.
    xf: np.ndarray
    yf: np.ndarray
    xt: np.ndarray
    yt: np.ndarray
    #: The template's gradient, times itself.
    xx: np.ndarray
    xy: np.ndarray
    yy: np.ndarray
    #: The template's gradient, times the frame's. Noise cancels out of these.
    shared_xx: np.ndarray
    shared_xy: np.ndarray
    shared_yy: np.ndarray


class Points(NamedTuple):
    """The pixels of one template level that take part in a fit, cell by cell."""

    table: np.ndarray
    #: Cell k owns the points from `starts[k]` to `starts[k + 1]`.
    starts: np.ndarray
    #: Indices of a sample of all points, and of those that hold half of the gradient's energy.
    typical: np.ndarray
    strong: np.ndarray
    #: The least variance of a residual, at a gain of 1.
    floor: float


class Evidence(NamedTuple):
    """The sums from which a fit is judged, over eight motion and four light parameters."""

    #: (12, 12): the template's Jacobian times the warped picture's. Noise cancels out of it.
    curvature: np.ndarray
    #: (cells, 12): each cell's pull on the parameters.
    pulls: np.ndarray
    #: (cells, 13)
    cells: np.ndarray
    #: The residual's variance is `noise + slack * |gradient|²`.
    noise: float
    slack: float


class Engine(Protocol):
    """The hot steps. `plain` documents each."""

    def noise_level(self, image: np.ndarray) -> float: ...

    def despeckle(self, image: np.ndarray, threshold: float) -> tuple[np.ndarray, int]: ...

    def pyramid(self, image: np.ndarray, count: int) -> list[np.ndarray]: ...

    def roughness(self, level: np.ndarray) -> float: ...

    def prepare(
        self, image: np.ndarray, least: float, count: int
    ) -> tuple[list[np.ndarray], float, int, np.ndarray]: ...

    def strongest(
        self,
        level: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        step: int,
        keep: float,
        steep: float,
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def sample(
        self, level: np.ndarray, matrix: np.ndarray, x: np.ndarray, y: np.ndarray
    ) -> np.ndarray: ...

    def track_patches(
        self,
        first: np.ndarray,
        second: np.ndarray,
        matrix: np.ndarray,
        centres: np.ndarray,
        shifts: np.ndarray,
        radius: int,
        iterations: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...

    def moments(self, frames: np.ndarray, templates: np.ndarray, fields: int) -> np.ndarray: ...

    def fit_level(
        self,
        points: Points,
        trust: np.ndarray,
        level: np.ndarray,
        to_level: np.ndarray,
        warp: np.ndarray,
        light: np.ndarray,
        basis: np.ndarray,
        iterations: int,
        tolerance: float,
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def evidence(
        self,
        points: Points,
        trust: np.ndarray,
        level: np.ndarray,
        to_level: np.ndarray,
        warp: np.ndarray,
        light: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]: ...

    def vote(
        self, cells: np.ndarray, starts: np.ndarray, gain: float, pixel: float, floor: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]: ...

    def newton(
        self,
        curvature: np.ndarray,
        pulls: np.ndarray,
        kept: np.ndarray,
        voters: int,
        light: np.ndarray,
        basis: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...


@cache
def get_engine(name: str) -> Engine:
    if name not in ENGINES:
        raise ValueError(f"engine={name!r} is not one of {', '.join(ENGINES)}.")
    module = "compiled" if name == "numba" else "plain"
    return cast(Engine, import_module(f"napari_egomotion.solver.engines.{module}"))
