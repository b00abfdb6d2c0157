import json
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest

import napari_egomotion as ego
from napari_egomotion.motion.formats.schema import GRID, MOTION

KEPT = Path(__file__).parent / "files"
GROUPS = [(ego.Motion, MOTION), (ego.Grid, GRID)]
GROUPS += [
    (x.group.build, x.group) for x in MOTION.entries if x.group and is_dataclass(x.group.build)
]


@pytest.mark.parametrize(("kind", "group"), GROUPS, ids=[kind.__name__ for kind, _ in GROUPS])
def test_every_field_has_an_entry(kind, group):
    assert {entry.attribute for entry in group.entries} == {field.name for field in fields(kind)}


def test_the_kept_files_use_every_entry():
    def used(content, prefix=""):
        for key, value in content.items():
            if isinstance(value, dict):
                yield from used(value, f"{prefix}{key}.")
            if value is not None:
                yield prefix + key

    found = {key for path in KEPT.iterdir() for key in used(json.loads(path.read_text()))}
    for entry in MOTION.entries:
        inner = [f"{entry.key}.{x.key}" for x in entry.group.entries] if entry.group else []
        assert {entry.key, *inner} - found <= {"settings.focal_length"}


@pytest.mark.parametrize("path", sorted(KEPT.glob("version-3*")), ids=lambda path: path.name)
def test_the_present_version_is_written_as_it_was_kept(path, tmp_path):
    ego.Motion.load(path).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())
