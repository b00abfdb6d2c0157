import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from skimage import data, transform

import napari_egomotion as ego
from napari_egomotion.cli import main

README = Path(__file__).parents[2] / "README.md"


def test_the_readmes_demo(tmp_path, monkeypatch, capsys):
    readme, out = README.read_text(encoding="utf-8"), tmp_path / "demo"
    monkeypatch.chdir(tmp_path)
    out.mkdir()
    (out / "motion.csv").write_text("from an earlier run")
    assert main(re.search(r"bin/napari-egomotion (demo .*)", readme)[1].split()) == 0

    assert float(re.search(r"worst ([\d.]+) px", capsys.readouterr().out)[1]) < 0.1
    motion = ego.Motion.load(out / "sample.motion.json")
    assert motion.usable.all()
    np.testing.assert_allclose(
        pd.read_csv(out / "motion.csv").shift_x_um, motion.table().shift_x_um
    )
    steady = ego.open_stack(out / "stabilized.tif")
    assert steady.pixel_size == pytest.approx(motion.pixel_size)
    ends = np.asarray(steady)[[0, -1], 100:-100, 100:-100]
    assert np.corrcoef(ends.reshape(2, -1))[0, 1] > 0.99
    with Image.open(out / "motion.png") as plot:
        assert np.asarray(plot).std() > 0

    assert "no frame was flagged" in (out / "report.html").read_text(encoding="utf-8")

    clip = ego.open_stack(out / "augmented.mp4")
    assert clip.data.shape == (60, 336, 448, 3)
    cat = transform.resize(data.chelsea(), (80, 120))
    assert np.corrcoef(np.ravel(clip.data[30, 24:104, 40:160]), cat.ravel())[0, 1] > 0.7
    with Image.open(out / "mosaic.png") as mosaic:
        assert mosaic.width > 1.3 * clip.frame_shape[1]


def test_nothing_is_overwritten_unasked(tmp_path, capsys):
    kept = tmp_path / "stabilized.tif"
    kept.write_text("mine")
    assert main(["demo", "--out", str(tmp_path)]) == 1
    assert re.search(r"stabilized\.tif.*--overwrite", capsys.readouterr().err)
    assert list(tmp_path.iterdir()) == [kept]
    assert kept.read_text() == "mine"


def test_a_file_cannot_be_the_folder(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["demo", "--out", str(tmp_path / "file")]) == 1
    assert "Cannot create the folder" in capsys.readouterr().err


@pytest.mark.parametrize("arguments", [[], ["demo"], ["dance"]])
def test_wrong_usage_is_explained(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert "usage: napari-egomotion" in capsys.readouterr().err
