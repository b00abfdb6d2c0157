"""What people use instead. Each takes frames and a model, and gives a matrix for each frame."""

import cv2
import numpy as np
from pystackreg import StackReg
from skimage.registration import phase_cross_correlation

from napari_egomotion.geometry import maps


def _grey(frames):
    """As bytes, which OpenCV's tracker needs and its ECC is steadier with."""
    if frames.ndim == 4:
        return (cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in frames)
    return (cv2.convertScaleAbs(frame, alpha=255 / frames[0].max()) for frame in frames)


def _full(matrix):
    return np.vstack([matrix, [[0, 0, 1]]])[:3]


def ecc(frames, model):
    """Against the first frame, from the last result."""
    options = cv2.ECCParameters()
    options.motionType = cv2.MOTION_EUCLIDEAN if model == "rigid" else cv2.MOTION_HOMOGRAPHY
    pictures, found = _grey(frames), [np.eye(3)]
    first = next(pictures)
    for picture in pictures:
        start = found[-1][: 2 if model == "rigid" else 3].astype(np.float32)
        found.append(_full(cv2.findTransformECCMultiScale(first, picture, start, options)[1]))
    return np.array(found)


def tracking(frames, model):
    """Four hundred corners from each frame to the next, and RANSAC."""
    fit = cv2.estimateAffinePartial2D if model == "rigid" else cv2.findHomography
    pictures, found = _grey(frames), [np.eye(3)]
    earlier = next(pictures)
    for picture in pictures:
        corners = cv2.goodFeaturesToTrack(earlier, 400, 0.01, 8)
        places, kept, _ = cv2.calcOpticalFlowPyrLK(earlier, picture, corners, None)
        step, _ = fit(
            corners[kept > 0], places[kept > 0], method=cv2.RANSAC, ransacReprojThreshold=1
        )
        found.append(_full(step) @ found[-1])
        earlier = picture
    return np.array(found)


def stackreg(frames, model):
    """Against the first frame. Its nearest to a homography is affine."""
    register = StackReg(StackReg.RIGID_BODY if model == "rigid" else StackReg.AFFINE).register
    first, *others = frames if frames.ndim == 3 else _grey(frames)
    return np.array([np.eye(3), *(register(first, other) for other in others)])


def correlation(frames, model):
    """Against the first frame, to a fiftieth of a pixel. It finds only shifts."""
    pictures = frames if frames.ndim == 3 else _grey(frames)
    first, *others = ((picture - picture.mean()).astype(np.float32) for picture in pictures)
    shifts = (
        phase_cross_correlation(other, first, upsample_factor=50, normalization=None)[0]
        for other in others
    )
    return np.array([np.eye(3), *(maps.shift(x, y) for y, x in shifts)])
