"""How much each block of an aligned film has to say."""

from typing import NamedTuple

import numpy as np

from napari_egomotion.sequence.film.bands.block_maps import TINY, over_patches, over_regions
from napari_egomotion.sequence.film.templates import mixed
from napari_egomotion.solver.engines.engine import BLOCK, Moments

#: A patch with this many times a good patch's variance has half the weight that this leaves it.
_OUTLIER = 4.0


class Weighing(NamedTuple):
    """Each is (frames, rows, columns) of blocks."""

    weights: np.ndarray
    #: The patch's multiple of its template, in this frame and in the others.
    gain: np.ndarray
    usual_gain: np.ndarray
    #: The patch's energy, and what its template leaves of it.
    energy: np.ndarray
    left: np.ndarray
    inliers: np.ndarray


def weighed(sums: Moments, shares: np.ndarray, slack: float) -> Weighing:
    """Weigh each patch by how well its place keeps still in the other frames, and by its residual.

    `slack` is the share of a region's energy that counts as noise, however well it matches: the
    more, the more evenly the regions vote.
    """
    pixels, ff, tt, ft = own = [over_patches(x) for x in sums[:4]]
    usual_pixels, usual_ff, usual_tt, usual_ft = (mixed(shares, x) for x in own)
    gain, usual_gain = ft.clip(0) / (tt + TINY), (usual_ft / (usual_tt + TINY)).clip(0, 1.5)
    likeness = usual_ft.clip(0) ** 2 / (usual_ff * usual_tt + TINY)

    left, seen = (ff - gain * ft).clip(0), sums.pixels > 0
    variance = (left / (pixels + TINY) + mixed(shares, left) / (usual_pixels + TINY)) / 2
    variance += slack * over_regions(sums.ff) / (over_regions(sums.pixels) + TINY) + 1e-4
    some = np.sort(variance[seen][::7])
    excess = variance / (_OUTLIER * some[len(some) // 4] if some.size else 1)
    weights = usual_gain * (likeness + 0.3) / (variance * (1 + excess**2))
    # At the edge a few pixels can match by chance.
    weights *= sums.pixels / BLOCK**2
    return Weighing(weights, gain, usual_gain, ff, left, seen & (excess < 1))


def pulls_and_curvatures(
    sums: Moments, weighing: Weighing, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Along x and y, and for xx, xy and yy. `scale` is a frame's pixel in the band's pixels."""
    weights, gain, usual_gain, *_ = weighing
    pulls = np.array([sums.xf - gain * sums.xt, sums.yf - gain * sums.yt]) * (weights * scale)
    curvatures = np.array([sums.xx, sums.xy, sums.yy]) * np.maximum(gain, usual_gain)
    # A template's noise passes for texture, and would shorten the steps.
    signal = np.vdot(sums.shared_xx + sums.shared_yy, weights)
    total = np.vdot(curvatures[0] + curvatures[2], weights)
    share = min(max(signal / (total + TINY), 0), 1) * 0.7 + 0.3
    return pulls, curvatures * (weights * (share * scale**2))
