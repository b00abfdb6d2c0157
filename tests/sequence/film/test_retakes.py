"""Another take of the same film gives the same motion, within the stated uncertainty."""

import warnings

import numpy as np
import pytest
from scenes import error
from troubles import film

import napari_egomotion as ego
from napari_egomotion.geometry import maps

#: The frames of each take, and the pixels cut off at the left and at the top.
TAKES = {
    "reversed": (np.s_[::-1], 0, 0),
    "shortened": (np.s_[5:20], 0, 0),
    "cropped": (np.s_[:], 5, 3),
}


def measured(frames, model, reference):
    with warnings.catch_warnings(action="ignore", category=ego.MotionWarning):
        return ego.estimate(frames, model=model, reference=reference)


@pytest.mark.parametrize("take", TAKES)
@pytest.mark.parametrize(
    ("seed", "trouble"), list(enumerate(["crawlers", "flashes", "speckle", "shadow", "glow"]))
)
def test_a_retake_agrees_within_the_uncertainty(seed, trouble, take):
    case, (times, left, top) = film(seed, trouble), TAKES[take]
    numbers = np.arange(len(case.frames))[times]
    first = measured(case.frames, case.model, 12)
    again = measured(case.frames[times, top:, left:], case.model, numbers.tolist().index(12))
    assert first.usable.all()
    assert again.usable.all()
    restated = maps.shift(left, top) @ again.matrices @ maps.shift(-left, -top)
    gaps = error(restated, first.matrices[numbers], case.frames.shape)
    assert (gaps <= 2 * np.hypot(first.uncertainty[numbers], again.uncertainty) + 1e-9).all()
