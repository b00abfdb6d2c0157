import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.plot import draw_motion
from napari_egomotion.motion.settings import Settings


@pytest.mark.parametrize(("model", "panels"), [("translation", 1), ("rigid", 2), ("affine", 3)])
@pytest.mark.parametrize("count", [1, 5])
def test_a_narrow_figure_gets_the_models_panels(model, panels, count):
    matrices = [maps.shift(t, -2 * t) for t in range(count)]
    motion, figure = Motion(matrices, (9, 9), settings=Settings(model=model)), Figure((3.5, 2.5))
    draw_motion(figure, motion)
    axes = draw_motion(figure, motion)
    figure.savefig(io.BytesIO())
    assert axes == figure.axes
    assert len(axes) == panels
    x, y = (line.get_ydata() for line in axes[0].lines)
    np.testing.assert_allclose([x, y], np.outer([1, -2], range(count)))


def test_single_frames_stand_out_in_a_long_motion():
    count = 100_003
    matrices, status = np.tile(np.eye(3), (count, 1, 1)), ["ok"] * count
    matrices[54_321, 0, 2], status[777] = 9, "blank"
    motion = Motion(matrices, (9, 9), status=status, segments=np.arange(count) >= 90_000)
    shifts = draw_motion(Figure(), motion)[0]
    frames, values = shifts.lines[0].get_data()
    assert len(frames) < 5000
    assert frames[np.nanargmax(values)] == 54_321
    assert np.isnan(values).sum() == 1
    marks = {mark.get_label(): mark.get_paths()[0].vertices[:, 0] for mark in shifts.collections}
    assert set(marks["flagged"]) == {776.5, 777.5}
    assert set(marks["cut"]) == {89_999.5}


def test_a_camera_that_approaches_is_seen_from_above_and_its_path_breaks_at_a_cut():
    depths, middle = np.array([1, 0.9, 0.8, 1, 0.95]), maps.centre((90, 90))
    matrices = [maps.shift(*middle) @ np.diag([1, 1, z]) @ maps.shift(*-middle) for z in depths]
    figure = Figure()
    draw_motion(figure, Motion(matrices, (90, 90), fov=60, segments=[0, 0, 0, 1, 1]))
    path = figure.axes[-1]
    assert path.get_title() == "path from above"
    forward = path.lines[0].get_ydata()
    np.testing.assert_allclose(forward, [0, 0.1, 0.2, np.nan, 0, 0.05], atol=1e-3)


def test_a_band_spans_the_uncertainty_and_the_smoothed_path_is_drawn_beside():
    matrices, smoothed = ([maps.shift(x, 0) for x in path] for path in ([0, 3, 1], [0, 1, 2]))
    motion = Motion(matrices, (9, 9), uncertainty=[0, 0.5, 2], fov=60)
    shifts = draw_motion(Figure(), motion, smoothed=np.array(smoothed))[0]
    lines = {line.get_label(): line.get_ydata() for line in shifts.lines}
    np.testing.assert_allclose([lines["x"], lines["x smoothed"]], [[0, 3, 1], [0, 1, 2]])
    corners = set(map(tuple, shifts.collections[0].get_paths()[0].vertices))
    assert corners == {(0, 0), (1, 2.5), (1, 3.5), (2, -1), (2, 3)}
