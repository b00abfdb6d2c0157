import numpy as np
import pytest
from scenes import as_bytes, picture

import napari_egomotion as ego


@pytest.mark.parametrize(
    "form",
    [
        "[iso : 100] [latitude: {0}] [longitude: {1}] [rel_alt: 9 abs_alt: 120.5]",
        "[latitude : {0}] [longtitude : {1}] [altitude: 120.5]",
        "F/2.8, HOME(1.0,2.0) GPS ({1}, {0}, 18), D 3m",
    ],
)
def test_a_video_gets_its_gps_from_the_subtitles(tmp_path, form):
    ego.save(tmp_path / "DJI_1.mp4", np.array([as_bytes(picture(side=64))] * 5), axes="TYX", fps=2)
    fixes = (0.0001, 9.0), (0, 0), (0.0003, 9.0)
    entries = (
        f"{k + 1}\n00:00:0{k},000 --> 00:00:0{k + 1},000\n{form.format(*fix)}\n\n"
        for k, fix in enumerate(fixes)
    )
    (tmp_path / "DJI_1.SRT").write_text("".join(entries))
    stack = ego.open_stack(tmp_path / "DJI_1.mp4")
    assert stack._epsg == 32632
    true = np.column_stack([[500_000] * 5, 11.053 * np.linspace(1, 3, 5)])
    np.testing.assert_allclose(stack._places, true, atol=0.01)
