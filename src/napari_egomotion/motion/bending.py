"""What a motion holds beyond its matrices, for all that moves pixels or points."""

import numpy as np

from napari_egomotion.geometry.bend import Bend, LensBend
from napari_egomotion.geometry.deformation import FieldBend
from napari_egomotion.geometry.terrain import TerrainBend
from napari_egomotion.motion.value import MotionValue, lens_of


def bend_of(motion: MotionValue, smooth: float | None = None) -> Bend | None:
    """None where the matrices are all there is."""
    if motion.deformation is not None:
        shots = np.where(motion.usable, motion.segments, -1)
        return FieldBend(motion.deformation, motion.frame_shape, smooth, shots)
    if (lens := lens_of(motion)) is None:
        return None
    if motion.terrain and motion.ground:
        return TerrainBend(motion.terrain, motion.matrices @ motion.ground.matrix, lens)
    return LensBend(lens)
