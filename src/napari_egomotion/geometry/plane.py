"""Camera poses from the homographies of one flat surface.

Homographies here act on rays (x, y, 1) in focal lengths. A plane is the vector n with n·X = 1 for
its points X in the first camera, so that n·ray is an inverse depth. A camera at c, turned by R,
sees it through Rᵀ(I − c nᵀ), which turns the directions within the plane and does not distort them.
"""

import numpy as np

FACING = np.array([0.0, 0.0, 1.0])
#: The furthest that a plane is sought from facing the camera, as the tangent of its tilt.
_STEEPEST = np.tan(np.radians(85))
#: So many homographies, evenly spread, decide the plane.
_MOST_VIEWS = 200
#: Planes fit equally within this ratio of costs. So many variances more rule one out.
_EQUAL, _SIGNIFICANT = 1.5, 16


def find_plane(homographies: np.ndarray) -> np.ndarray:
    """The plane that explains (T, 3, 3) homographies best, at depth 1 along the optical axis.

    One homography always has two answers. Of equal ones, that which faces the camera more is taken.
    """
    return likely_planes(homographies)[0]


def likely_planes(homographies: np.ndarray) -> list[np.ndarray]:
    """The plane of `find_plane`, then any that the homographies cannot rule out, with repeats."""
    from scipy import optimize

    views = _scaled(homographies[:: -(-len(homographies) // _MOST_VIEWS)])
    # Far views have larger errors, and must not drown the rest.
    sizes = np.linalg.svd(views, compute_uv=False)
    spread = 1 - sizes[:, 2] / sizes[:, 0]
    if spread.max() < 1e-9:
        return [FACING]
    weights = (1 - spread) / np.hypot(spread, np.median(spread) + 1e-9)

    def distortion(slopes: np.ndarray) -> np.ndarray:
        a, b = np.moveaxis(views @ _directions(np.append(slopes, 1)), -1, 0)
        aa, bb, ab = (a * a).sum(axis=1), (b * b).sum(axis=1), (a * b).sum(axis=1)
        return (np.array([aa - bb, 2 * ab]) * weights / (aa + bb + 1e-300)).ravel()

    telling = views[np.argsort(spread * (1 - spread))[[len(views) // 2, -1]]]
    starts = [np.zeros(2), *(slopes for view in telling for slopes in _both_planes(view))]
    fits = [optimize.least_squares(distortion, start, max_nfev=30) for start in starts]
    fits = [fit for fit in fits if np.hypot(*fit.x) < _STEEPEST]
    if not fits:
        return [FACING]
    least = min(fit.cost for fit in fits) + 1e-12
    best = min((fit.x for fit in fits if fit.cost <= _EQUAL * least), key=np.linalg.norm)
    # Each view but the reference gives two equations, and the plane takes two.
    chance = max(_EQUAL, 1 + _SIGNIFICANT / max(2 * len(views) - 4, 1))
    return [np.append(x, 1) for x in (best, *(f.x for f in fits if f.cost <= chance * least))]


def planes_of(homography: np.ndarray, rays: np.ndarray) -> list[np.ndarray]:
    """Of a homography's two planes, those that most (N, 3) rays meet, the more facing first."""
    both = [np.append(slopes, 1) for slopes in _both_planes(homography)]
    most = max((np.sum(rays @ n > 0) for n in both), default=0)
    return sorted((n for n in both if np.sum(rays @ n > 0) == most), key=np.linalg.norm) or [FACING]


def travels_of(homographies: np.ndarray) -> np.ndarray:
    """(T, 2, 3): the two lines along which each homography's camera can have travelled."""
    _, sizes, vt = np.linalg.svd(homographies)
    first, last = np.sqrt(np.abs(np.diff(sizes**2))).T * sizes[:, ::-2].T
    return np.stack([first[:, None] * vt[:, 0] + s * last[:, None] * vt[:, 2] for s in (1, -1)], 1)


def nearest_turns(homographies: np.ndarray) -> np.ndarray:
    """The nearest homographies of a camera that only turns."""
    left, _, right = np.linalg.svd(_scaled(homographies))
    return left @ right


def poses_over(plane: np.ndarray, homographies: np.ndarray) -> np.ndarray:
    """(T, 4, 4) camera-to-world poses of the cameras that see `plane` through the homographies."""
    views, within = _scaled(homographies), _directions(plane)
    u, sizes, vt = np.linalg.svd(views @ within, full_matrices=False)
    turned = u @ vt
    normal = plane / np.linalg.norm(plane)
    up = np.cross(turned[..., 0], turned[..., 1])
    rotations = within @ turned.swapaxes(1, 2) + normal[:, None] * up[:, None, :]
    seen = views @ normal / np.maximum(sizes.mean(axis=1), 1e-100)[:, None]
    poses = np.tile(np.eye(4), (len(views), 1, 1))
    poses[:, :3, :3] = rotations
    poses[:, :3, 3] = (normal - np.einsum("tij,tj->ti", rotations, seen)) / np.linalg.norm(plane)
    return poses


def homographies_of(plane: np.ndarray, poses: np.ndarray) -> np.ndarray:
    return poses[:, :3, :3].swapaxes(1, 2) @ (np.eye(3) - poses[:, :3, 3:] * plane)


def depths_over(plane: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """(T,): the plane's depth along each optical axis, kept finite towards the horizon."""
    heights = np.maximum(np.abs(1 - poses[:, :3, 3] @ plane), 1e-12)
    least = np.linalg.norm(plane) / np.hypot(1, _STEEPEST)
    return heights / np.maximum(poses[:, :3, 2] @ plane, least)


def _scaled(homographies: np.ndarray) -> np.ndarray:
    """With the sign of a camera that stays on its side of the plane."""
    views = homographies / np.abs(homographies).max(axis=(1, 2), keepdims=True)
    return views * np.where(np.linalg.det(views) < 0, -1, 1)[:, None, None]


def _directions(plane: np.ndarray) -> np.ndarray:
    """(3, 2): unit vectors within the plane, right-handed with its normal."""
    across = np.array([plane[2], 0, -plane[0]]) / np.hypot(plane[0], plane[2])
    return np.column_stack([across, np.cross(plane, across) / np.linalg.norm(plane)])


def _both_planes(view: np.ndarray) -> list[np.ndarray]:
    """The slopes of the two planes that a homography leaves undistorted."""
    _, sizes, vt = np.linalg.svd(view)
    first, last = np.sqrt(np.abs(np.diff(sizes**2)))
    normals = (first * vt[0] + sign * last * vt[2] for sign in (1, -1))
    return [n[:2] / n[2] for n in normals if np.hypot(*n[:2]) < _STEEPEST * abs(n[2])]
