import json
from pathlib import Path

import numpy as np
import pytest

from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings
from napari_egomotion.solver.status import STATUSES

# Users keep files like this one: never regenerate it.
VERSION_1 = Path(__file__).parent / "files" / "version-1.motion.json"


def random_motion(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 20)
    return Motion(
        rng.normal(size=(count, 3, 3)) * 10.0 ** rng.integers(-20, 20),
        rng.integers(1, 5000, 2),
        status=rng.choice(STATUSES, count),
        segments=np.append(0, rng.integers(2, size=count - 1).cumsum()),
        z_shifts=rng.normal(size=count),
        uncertainty=rng.choice([np.nan, np.inf, rng.random()], count),
        inlier_share=rng.random(count),
        residual=rng.choice([np.nan, 5e-324, rng.random()], count),
        sample_motion=rng.choice([np.nan, rng.random()], count),
        reference=rng.integers(count),
        settings=Settings(model="affine", channel=[None, np.int64(1), 'GFP "é"'][seed % 3]),
        times=rng.random(count).cumsum() if seed % 2 else None,
        pixel_size=rng.random(2) if seed % 4 else None,
        unit="µm" if seed % 4 else None,
    )


@pytest.mark.parametrize("seed", range(24))
def test_the_round_trip_is_exact_and_the_json_strict(seed, tmp_path):
    motion, path = random_motion(seed), tmp_path / "a.json"
    motion.save(path)
    loaded = Motion.load(path)
    assert loaded == motion
    assert loaded.matrices.tobytes() == motion.matrices.tobytes()
    assert json.loads(path.read_text(), parse_constant=pytest.fail)["version"] == 3
    assert list(tmp_path.iterdir()) == [path]


def test_a_version_1_file_still_loads():
    motion = Motion.load(VERSION_1)
    assert motion.matrices[1].tolist() == [[1, 0, 2.5], [0, 1, -0.1], [0, 0, 1]]
    assert motion.status == ("ok", "ok", "blank")
    assert (motion.frame_shape, motion.pixel_size, motion.unit) == ((48, 64), (0.5, 0.25), "um")
    assert (motion.settings.model, motion.settings.channel) == ("translation", "GFP")
    np.testing.assert_array_equal(motion.uncertainty, [0, 0.02, np.nan])
    np.testing.assert_array_equal(motion.times, [0, 30, 60])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "version 4.*Upgrade"),
        ({"version": 0}, "damaged"),
        ({"distortion": [0.1, 0]}, "damaged.*version 1 has no distortion"),
        ({"settings": {"against": "all"}}, "damaged.*version 1 has no against"),
        ({"version": 2, "distortion": [-9, 0]}, "damaged.*fold"),
        ({"version": 2, "ground": {}}, '"ground" has no matrix'),
        ({"version": 2, "ground": {"matrix": [1]}}, "damaged.*3 × 3"),
        ({"version": "1"}, "damaged"),
        ({"format": "other"}, "not a motion file"),
        ({"matrices": [[1, 2], [3]]}, "damaged"),
        ({"status": []}, "no status"),
        ({"status": ""}, "no status"),
        ({"status": {}}, "no status"),
        ({"segments": [0, None, 0]}, "damaged"),
        ({"segments": [[]]}, "damaged"),
        ({"settings": {"model": "elastic"}}, "elastic"),
        ({"settings": 3}, "damaged"),
        ({"surprise": 1}, 'the entry "surprise", which.*Remove that entry'),
        ({"settings": {"note": 1}}, 'the entry "note" in "settings", which.*Remove'),
        ({"camera_path": {"note": 1}}, 'the entry "note" in "camera_path", which.*Remove'),
        ({"unedited": {"settings": {}, "note": 1}}, 'the entry "note" in "unedited", which'),
        ({"camera_path": {}}, '"camera_path" has no poses'),
        ({"camera_path": [1]}, '"camera_path" must be a group'),
    ],
)
def test_a_bad_field_is_refused_with_the_files_name(change, message, tmp_path):
    path = tmp_path / "bad.json"
    path.write_text(json.dumps(json.loads(VERSION_1.read_text()) | change))
    with pytest.raises(ValueError, match=rf"bad\.json.*{message}"):
        Motion.load(path)


def test_every_truncation_is_refused(tmp_path):
    content, path = VERSION_1.read_bytes().rstrip(), tmp_path / "cut.json"
    for length in range(0, len(content), 7):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"cut\.json"):
            Motion.load(path)


def test_missing_places_are_named(tmp_path):
    with pytest.raises(OSError, match=r"absent\.json"):
        Motion.load(tmp_path / "absent.json")
    with pytest.raises(OSError, match="create the folder"):
        random_motion(0).save(tmp_path / "absent" / "a.json")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "a.json"
    random_motion(0).save(path)

    def fill_the_disk(self, text, **options):
        self.write_bytes(text[:10].encode())
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OSError, match=r"a\.json: No space"):
        random_motion(1).save(path)
    assert Motion.load(path) == random_motion(0)
    assert list(tmp_path.iterdir()) == [path]


def test_a_tilde_is_the_home_folder_for_writing_as_for_reading(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    motion = random_motion(0)
    motion.save("~/a.motion.json")
    motion.export("~/a.csv")
    assert Motion.load("~/a.motion.json") == motion
    assert (tmp_path / "a.csv").is_file()
