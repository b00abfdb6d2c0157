from pathlib import Path

import numpy as np
import pytest
from npe2 import PluginManifest

import napari_egomotion as ego
from napari_egomotion.files import formats
from napari_egomotion.files.formats import FORMATS, PICTURE, Format, format_in
from napari_egomotion.files.opening import as_stack

MANIFEST = PluginManifest.from_file(Path(ego.__file__).with_name("napari.yaml")).contributions
FRAMES = np.random.default_rng(0).integers(0, 255, (5, 32, 48), dtype=np.uint8)


def test_napari_offers_the_reader_for_the_tables_endings():
    (reader,) = MANIFEST.readers
    patterns = [f"*{ending}" for row in FORMATS for ending in row.endings]
    assert sorted(reader.filename_patterns) == sorted(patterns)


def test_napari_has_a_writer_for_each_format_that_is_written():
    rows = {row.offered_endings[0]: row for row in FORMATS if row.write}
    assert sorted(writer.filename_extensions[0] for writer in MANIFEST.writers) == sorted(rows)
    for writer in MANIFEST.writers:
        row, endings = rows[writer.filename_extensions[0]], set(writer.filename_extensions)
        assert set(row.offered_endings) <= endings
        assert {Path(f"a{ending}").suffix for ending in endings} <= set(row.written_endings)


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
