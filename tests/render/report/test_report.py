import base64
import io
import os
from html.parser import HTMLParser

import dask.array as da
import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import as_bytes, moved, picture, views

import napari_egomotion as ego
from napari_egomotion.motion.verdict_text import Verdict
from napari_egomotion.render.report import sections
from napari_egomotion.render.report.page import Entry, write_index

SHAPE = (48, 64)
MATRICES = np.array([moved(SHAPE, 2 * t, -t) for t in range(5)])
MOTION = ego.Motion(MATRICES, SHAPE, uncertainty=[0, 0.1, 0.2, 0.3, 0.1])
ODD_NAME = "a&b <i>'1'#2"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.addresses, self.pictures = "", set(), [], {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.add(tag)
        self.addresses += [attrs[key] for key in ("src", "srcset", "href") if key in attrs]
        if tag == "img" and attrs["src"]:
            content = base64.b64decode(attrs["src"].partition(",")[2])
            self.pictures[attrs["alt"]] = np.asarray(Image.open(io.BytesIO(content)), float)


@pytest.fixture(scope="module")
def frames():
    return as_bytes(views(picture(), MATRICES, SHAPE))


@pytest.fixture
def no_plots(monkeypatch):
    """They take most of the time."""
    monkeypatch.setattr(sections, "_plot", lambda *_: "")


def likeness(shown, scene):
    return np.corrcoef(shown.mean(axis=-1).ravel(), scene.ravel())[0, 1]


def test_a_report_is_whole_repeatable_and_shows_the_gain(tmp_path, frames):
    source = tmp_path / "film.tif"
    ego.save(source, frames, axes="TYX")
    for name in ("a.html", "b.html"):
        ego.report(tmp_path / name, source, MOTION)
    assert (tmp_path / "a.html").read_bytes() == (tmp_path / "b.html").read_bytes()
    page = Page(tmp_path / "a.html")
    assert all(address.startswith("data:image/") for address in page.addresses)
    for words in ("film.tif", "Moved up to 8.9 px", "Kymographs", "Frame 3", "numpy", "median of"):
        assert words in page.text
    before, after = (likeness(page.pictures[name], frames[0]) for name in ("Before", "After"))
    assert before < 0.9 < 0.98 < after


@pytest.mark.usefixtures("no_plots")
class TestWithoutPlots:
    @pytest.mark.parametrize("axes", ["TYXS", "CTYX", "TZCYX"])
    def test_channels_slices_colour_and_gaps(self, tmp_path, frames, axes):
        data = {
            "TYXS": np.stack([frames] * 3, axis=-1),
            "CTYX": np.stack([frames, frames * np.nan]),
            "TZCYX": np.tile(frames[:, None, None], (1, 3, 2, 1, 1)).astype(">i2") - 300,
        }[axes]
        ego.report(tmp_path / "r.html", data, MOTION, axes=axes)
        assert likeness(Page(tmp_path / "r.html").pictures["After"], frames[0]) > 0.97

    def test_a_film_with_nothing_in_it(self, tmp_path, frames):
        motion = ego.Motion(MATRICES, SHAPE, status=["blank"] * 5)
        ego.report(tmp_path / "r.html", frames * np.nan, motion, axes="TYX", smooth=2)
        assert "5 of 5 frames were flagged" in Page(tmp_path / "r.html").text

    def test_a_flight_gets_a_mosaic_and_neighbours(self, tmp_path):
        matrices = np.array([moved(SHAPE, 30 * t) for t in range(6)])
        film = as_bytes(views(picture(), matrices, SHAPE))
        ego.report(tmp_path / "r.html", film, ego.Motion(matrices, SHAPE), axes="TYX")
        page = Page(tmp_path / "r.html")
        assert page.pictures["A mosaic of 6 frames, reduced"].shape == (48, 64 + 150, 3)
        assert "over frame 4" in page.text
        assert "Kymographs" not in page.text

    def test_a_long_film_is_sampled(self, tmp_path, frames):
        read, count, steps = [], 3000, []

        def frame(block_id=None):
            read.append(block_id[0])
            return frames[:1]

        lazy = da.map_blocks(frame, chunks=((1,) * count, *SHAPE), meta=frames[:0])
        motion = ego.Motion([np.eye(3)] * count, SHAPE)
        ego.report(
            tmp_path / "r.html", lazy, motion, axes="TYX", progress=lambda *s: steps.append(s)
        )
        assert len(read) < 120
        assert max(read) == count - 1
        assert steps == sorted(steps)
        assert steps[-1][0] == steps[-1][1]

    @pytest.mark.skipif(os.name == "nt", reason="Windows allows no such names")
    def test_names_stay_text(self, tmp_path, frames):
        folder = tmp_path / ODD_NAME
        folder.mkdir()
        for t, frame in enumerate(frames):
            Image.fromarray(frame).save(folder / f"<b>{t}.png")
        ego.report(tmp_path / "r.html", folder, MOTION.excluded(2))
        page = Page(tmp_path / "r.html")
        assert ODD_NAME in page.text
        assert "<b>2.png" in page.text
        assert not page.tags & {"b", "i", "script"}

    def test_nothing_is_lost(self, tmp_path, frames):
        source, target = tmp_path / "film.html", tmp_path / "r.html"
        tifffile.imwrite(source, frames, metadata={"axes": "TYX"})
        target.write_text("old")

        def cancel(done, total):
            if done == total:
                raise KeyboardInterrupt

        with pytest.raises(FileExistsError, match="overwrite=True"):
            ego.report(target, source, MOTION)
        with pytest.raises(ValueError, match="read from it"):
            ego.report(source, source, MOTION, overwrite=True)
        with pytest.raises(ValueError, match=r"end in \.html"):
            ego.report(tmp_path / "r.pdf", source, MOTION)
        with pytest.raises(KeyboardInterrupt):
            ego.report(target, source, MOTION, overwrite=True, progress=cancel)
        assert target.read_text() == "old"
        assert set(tmp_path.iterdir()) == {source, target}
        ego.report(target, source, MOTION, overwrite=True)
        assert "Moved" in target.read_text(encoding="utf-8")


def test_the_index_lists_the_worst_first(tmp_path):
    entries = [
        Entry("calm", tmp_path / "calm.html", Verdict("Fine.", False, 0.1)),
        Entry(ODD_NAME, f"sub/{ODD_NAME}.html", Verdict("Vague.", True, 1.4)),
        Entry("cut short", error="<b> is damaged."),
    ]
    write_index(tmp_path / "index.html", entries, overwrite=False)
    page = Page(tmp_path / "index.html")
    assert page.text.index("<b> is") < page.text.index(ODD_NAME) < page.text.index("calm")
    assert page.addresses == ["sub/a%26b%20%3Ci%3E%271%27%232.html", "calm.html"]
    with pytest.raises(FileExistsError):
        write_index(tmp_path / "index.html", entries, overwrite=False)
