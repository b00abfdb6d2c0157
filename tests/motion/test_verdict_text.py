import numpy as np
import pytest
from PIL import Image
from scenes import moved

import napari_egomotion as ego
from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.motion.verdict_text import frames_by_doubt, verdict

SHAPE = (80, 100)


def drift(uncertainty=0.1, count=5, step=1.0, **fields):
    matrices = [moved(SHAPE, 3 * step * t, 4 * step * t) for t in range(count)]
    doubts = np.broadcast_to(uncertainty, count) * (np.arange(count) > 0)
    return ego.Motion(matrices, SHAPE, uncertainty=doubts, **fields)


def test_a_good_film_says_how_far_how_sure_and_how_much_was_cropped():
    found = verdict(drift(pixel_size=(0.5, 0.5), unit="um"), kept_shape=(64, 88))
    assert found.text == (
        "Moved up to 20 px (10 µm), sure to about 0.1 px; cropping removes 30 % of the area, to "
        "88 × 64 px; no frame was flagged."
    )
    assert not found.alert


def test_a_vague_film_is_no_plain_success():
    motion = drift([0, 2, 2.5, 3, 0.2])
    assert motion.summary() == "All 5 frames were measured, but 3 are uncertain by 2 to 3 px."
    assert verdict(motion).alert
    assert "uncertain by 2 to 3 px" in verdict(motion).text
    assert "Try a mask" in verdict(motion).text


def test_an_error_does_not_show_beside_cells_that_crawl_further():
    assert verdict(drift(1.5, sample_motion=np.full(5, 0.3))).alert
    assert not verdict(drift(1.5, sample_motion=np.full(5, 1.0))).alert


def test_a_scan_that_falls_apart_asks_for_its_grid():
    settings = type(drift().settings)(model="translation", against="all")
    motion = drift(status=["ok"] * 2 + ["no match"] * 3, settings=settings)
    assert "Try giving the scan's rows and columns" in verdict(motion).text


def test_an_error_that_adds_up_slowly_does_not_spoil_a_smoothed_film():
    errors = np.linspace(0, 5, 101)
    assert verdict(drift(errors, count=101, step=0.1)).alert
    found = verdict(drift(errors, count=101, step=0.1), smooth=8)
    assert not found.alert
    assert "sure to about 2.5 px" in found.text
    errors[60] += 3
    assert "px in frame 60" in verdict(drift(errors, count=101, step=0.1), smooth=8).text


def test_a_few_pixels_do_not_spoil_a_long_flight():
    assert not verdict(drift(2.5, step=100)).alert
    assert verdict(drift(8, step=100)).alert


def test_flagged_files_are_named(tmp_path):
    for t in range(5):
        Image.new("L", SHAPE[::-1]).save(tmp_path / f"shot{t}.png")
    motion = drift(status=["ok", "ok", "ambiguous", "ok", "ok"])
    assert "(1 ambiguous): frame 2. Try a limit on the shift" in verdict(motion).text
    assert "(1 ambiguous): shot2.png" in verdict(motion, stack=ego.open_stack(tmp_path)).text


@pytest.mark.parametrize(
    ("motion", "words", "alert"),
    [
        (drift(segments=[0, 0, 1, 1, 1]), "starts again at frame 2", True),
        (drift(z_uncertainty=[0, 0.1, np.inf, 0.1, 0.1]), "Z could not be measured", True),
        (drift(z_shifts=[0, 1, 2, 3, 2]), "3 slices along Z", False),
        (drift(status=["blank"] * 5), "5 of 5 frames were flagged", True),
        (drift().excluded(2), "1 excluded by user", False),
        (ego.Motion([np.eye(3)], SHAPE), "no known uncertainty", False),
    ],
)
def test_what_else_it_tells(motion, words, alert):
    assert words in verdict(motion).text
    assert verdict(motion).alert is alert


def test_a_pan_to_the_horizon_moves_no_further_than_its_steps():
    lens, turns = intrinsics(SHAPE, 60, 1), np.radians(np.linspace(0, 89.99, 91))
    pans = [[[np.cos(a), 0, np.sin(a)], [0, 1, 0], [-np.sin(a), 0, np.cos(a)]] for a in turns]
    motion = ego.Motion(lens @ pans @ np.linalg.inv(lens), SHAPE)
    assert f"up to {lens[0, 0] * np.pi / 2:.0f} px" in verdict(motion).text


def test_severity_orders_films():
    one, three = (["ok"] * (5 - n) + ["noise"] * n for n in (1, 3))
    films = [drift(0.02), drift(0.9), drift(status=one), drift(status=three)]
    assert (np.diff([verdict(film).severity for film in films]) > 0).all()


def test_flagged_frames_come_before_the_least_certain():
    motion = drift([0, 0.2, np.nan, 0.9, 0.5], status=["ok", "ok", "blank", "ok", "ok"])
    assert frames_by_doubt(motion).tolist() == [2, 3, 4, 1, 0]
