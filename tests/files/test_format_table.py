from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from npe2 import PluginManifest

import napari_egomotion as ego
from napari_egomotion.choices import OFFERED_ENDINGS
from napari_egomotion.files import formats
from napari_egomotion.files.formats import FORMATS, PICTURE, Format, format_in, format_to_write
from napari_egomotion.files.opening import as_stack

MANIFEST = PluginManifest.from_file(Path(ego.__file__).with_name("napari.yaml")).contributions
FRAMES = np.random.default_rng(0).integers(0, 255, (5, 32, 48), dtype=np.uint8)


def test_napari_offers_the_reader_for_the_tables_endings():
    (reader,) = MANIFEST.readers
    patterns = [f"*{ending}" for row in FORMATS for ending in row.endings]
    assert sorted(reader.filename_patterns) == sorted(patterns)


def test_napari_has_a_writer_for_each_format_that_is_written():
    firsts = [Path(f"a{writer.filename_extensions[0]}") for writer in MANIFEST.writers]
    assert Counter(map(format_to_write, firsts)) == Counter(row for row in FORMATS if row.write)
    for writer, first in zip(MANIFEST.writers, firsts, strict=True):
        suffixes = {Path(f"a{ending}").suffix for ending in writer.filename_extensions}
        assert suffixes <= set(format_to_write(first).written_endings)
    assert set(OFFERED_ENDINGS) <= {x for one in MANIFEST.writers for x in one.filename_extensions}


@pytest.mark.parametrize(
    ("ending", "row"), [(ending, row) for row in FORMATS for ending in row.written_endings]
)
def test_what_is_written_is_recognized_under_any_name(tmp_path, ending, row):
    path = tmp_path / f"a{ending}"
    ego.save(path, FRAMES[0] if row is PICTURE else FRAMES)
    assert format_in(path.rename(tmp_path / "renamed")) is row


def test_a_row_is_enough_for_a_format_that_is_only_read(tmp_path, monkeypatch):
    row = Format(
        endings=(".bytes",),
        recognizes=lambda path: path.stat().st_size == FRAMES.size,
        read=lambda path, axes: as_stack(np.fromfile(path, np.uint8).reshape(FRAMES.shape), axes),
    )
    monkeypatch.setattr(formats, "FORMATS", (row, *FORMATS))
    path = tmp_path / "a.bytes"
    FRAMES.tofile(path)
    np.testing.assert_array_equal(ego.open_stack(path).data, FRAMES)
    with pytest.raises(ValueError, match="has no positions"):
        ego.open_stack(path, position=0)
    with pytest.raises(ValueError, match="end its name"):
        ego.save(tmp_path / "b.bytes", FRAMES)
