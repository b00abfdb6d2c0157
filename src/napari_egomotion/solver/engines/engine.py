"""The numbers and the layouts of arrays that both engines share."""

from typing import NamedTuple

import numpy as np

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
#: The Hessian is taken from a sample of the points, of up to twice this size.
HESSIAN_POINTS = 3000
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
#: Two boxes of five pixels in a row: the local mean that a band leaves out.
LOW_PASS = np.r_[1:5, 5:0:-1] / 25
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
    hessian: np.ndarray
    #: (cells, 12): each cell's gradient JᵀWr.
    gradients: np.ndarray
    #: (cells, 13)
    cells: np.ndarray
    #: The residual's variance is `noise + slack * |gradient|²`.
    noise: float
    slack: float
