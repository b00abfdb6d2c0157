import csv
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scenes import moved, picture, views, wander

import napari_egomotion as ego
from napari_egomotion import Motion
from napari_egomotion.geometry import maps
from napari_egomotion.motion.formats import loading
from napari_egomotion.motion.settings import Settings
from napari_egomotion.solver.status import STATUSES

SHAPE = (48, 64)
DRIFT = ",Z,Y,X\n0,0.0,0.0,0.0\n1,0.5,-2.25,3.0\n2,1.0,-4.5,0.125\n"
FAST4DREG = (
    ",x-drift,y-drift,z-drift,rotation-xy,rotation-zx,rotation-zy\n"
    "0,0,0,0,0,0,0\n1,2.25,-3.0,-0.5,0,0,0\n2,4.5,-0.125,-1,0,0,0\n"
)
SHIFTS = [np.eye(3), maps.shift(3, -2.25), maps.shift(0.125, -4.5)]


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "given.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Motion.load(path, **(options or {"frame_shape": SHAPE}))

    return load


@pytest.fixture
def exported(tmp_path):
    def exported(motion, format="table"):
        motion.export(tmp_path / "out", format=format)
        return (tmp_path / "out").read_bytes()

    return exported


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def random_motion(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 9)
    return Motion(
        np.eye(3) + rng.normal(size=(count, 3, 3)) * [[0.1, 0.1, 9], [0.1, 0.1, 9], [1e-4] * 3],
        SHAPE,
        status=rng.choice(STATUSES, count),
        segments=np.append(0, rng.integers(2, size=count - 1).cumsum()),
        z_shifts=rng.normal(size=count),
        z_uncertainty=rng.choice([np.inf, rng.random()], count),
        z_step=rng.random() if seed % 2 else None,
        uncertainty=rng.choice([np.nan, np.inf, rng.random()], count),
        inlier_share=rng.random(count),
        reference=rng.integers(count),
        times=rng.random(count).cumsum() if seed % 2 else None,
        pixel_size=rng.random(2) if seed % 3 else None,
        unit="µm" if seed % 3 else None,
    )


def saved_again(content, rng):
    """The same table, as some spreadsheet might save it."""
    header, *rows = csv.reader(io.StringIO(content.decode()))
    delimiter = rng.choice([",", ";", "\t"])
    if rng.random() < 0.5:
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    rows += [[], [""] * len(header)]
    order, case = rng.permutation(len(header)), rng.choice([str.lower, str.title, str.upper])
    header = [case(name) if name.isascii() else name for name in header]
    rows = [header, *(rows[k] for k in rng.permutation(len(rows)))]
    text = io.StringIO()
    text.write(rng.choice(["", 'Drift, 5" plate; day 2\r\n\r\n', f"sep={delimiter}\n"]))
    writer = csv.writer(text, delimiter=delimiter, lineterminator=rng.choice(["\n", "\r\n", "\r"]))
    writer.writerows([row[k] for k in order] if row else [] for row in rows)
    return text.getvalue().encode(rng.choice(["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))


@pytest.mark.parametrize("seed", range(30))
def test_our_table_reads_back_exactly_however_it_was_saved(seed, load, exported):
    motion = random_motion(seed)
    assert load(exported(motion), stack=None) == motion
    assert load(saved_again(exported(motion), np.random.default_rng(seed))) == motion


@pytest.mark.parametrize("content", [DRIFT, FAST4DREG])
def test_other_tools_tables_however_they_were_saved(content, load):
    expected = Motion(SHIFTS, SHAPE, z_shifts=[0, 0.5, 1], settings=Settings(model="translation"))
    assert load(content) == expected
    for seed in range(30):
        assert load(saved_again(content.encode(), np.random.default_rng(seed))) == expected


def test_the_drift_table_is_written_as_its_tool_writes_it(load, exported):
    assert exported(load(DRIFT), "correct-drift").decode().splitlines() == DRIFT.splitlines()


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, lambda a: a.astype(">f8")])
def test_pystackreg_matrices_steady_a_stack_and_take_its_calibration(layout, load, tmp_path):
    truth = np.roll(wander(5, SHAPE, degrees=2), 2, axis=0)
    frames = views(picture(), truth, SHAPE)
    stack = replace(ego.open_stack(frames), pixel_size=(2, 2), unit="um")
    motion = load(npy(layout(truth)), stack=stack)
    assert (motion.reference, motion.settings.model, motion.unit) == (2, "rigid", "um")
    steady = ego.stabilize(stack, motion, interpolation="cubic").compute()
    assert np.abs(steady - frames[2])[:, 10:-10, 10:-10].mean() < 0.005
    motion.export(tmp_path / "back.npy")
    np.testing.assert_allclose(np.load(tmp_path / "back.npy"), truth, atol=1e-12)


@pytest.mark.parametrize(
    ("format", "change", "message"),
    [
        ("pystackreg", {"matrices": [np.eye(3) + 1e-6 * np.eye(3, k=-2)] * 3}, "a homography"),
        ("pystackreg", {"z_shifts": [0, 1, 2]}, "along Z"),
        ("pystackreg", {"segments": [0, 0, 1]}, "cut before frame 2"),
        ("pystackreg", {"status": ["ok", "blank", "ok"]}, "frame 1 is only a guess"),
        ("correct-drift", {"matrices": [moved(SHAPE, degrees=0.01)] * 3}, "a turn"),
        ("correct-drift", {"status": ["ok", "blank", "ok"]}, "frame 1 is only a guess"),
        ("correct-drift", {"z_uncertainty": [0, np.inf, 0]}, "Z was not measured"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(format, change, message, exported, tmp_path):
    with pytest.raises(ValueError, match=message):
        exported(replace(Motion(SHIFTS, SHAPE), **change), format)
    assert not list(tmp_path.iterdir())


REFUSED = {
    "bilinear": npy(np.zeros((3, 4, 4))),
    r"shape \(3, 3\)": npy(np.eye(3)),
    "holds object": npy(np.array([{}], object)),
    "0, 0, 1": npy(np.ones((2, 3, 3))),
    "frame 0 is not finite": npy(np.full((2, 3, 3), np.nan)),
    "promises 7200000000000": npy(SHIFTS).replace(
        b"(3, 3, 3), }" + b" " * 11, b"(100000000000, 3, 3), }"
    ),
    "rotation-zx": FAST4DREG.replace("-1,0,0,0", "-1,0,2,0"),
    "frame 1 is missing": DRIFT.replace("\n1,", "\n3,"),
    "line 4.*repeated": DRIFT.replace("\n2,", "\n1,"),
    "line 3 has nothing in the column x": DRIFT.replace("3.0", ""),
    "line 3 has '3 px'": DRIFT.replace("3.0", "3 px"),
    "line 3 has 5 cells": DRIFT.replace("3.0", "3,0"),
    "line 4 has 3 cells": DRIFT.removesuffix(",0.125\n"),
    "fraction or thousands": ";Z;Y;X\n0;0;0;0\n1;0;1.234;5\n",
    "either decimal points or": ";Z;Y;X\n0;0;0;0\n1;0,5;1.234;0.25\n",
    "nothing in the column time_s": "frame,time_s,shift_x_px,shift_y_px\n0,,0,0\n",
    "no frame numbers": "Z,Y,X\n0,0,0\n",
    "two columns named x": ",Z,Y,X,x\n0,0,0,0,0\n",
    "no rows": ",Z,Y,X\n",
    "workbook": b"PK\x03\x04",
    "not a motion file": "a,b\n1,2\n",
    "is empty": "",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_file_is_named_with_the_cause(message, load):
    with pytest.raises(ValueError, match=rf"given\.dat.*{message}"):
        load(REFUSED[message])


def test_a_file_must_fit(load, exported, monkeypatch):
    with pytest.raises(ValueError, match="Pass stack= or frame_shape="):
        load(DRIFT, stack=None)
    with pytest.raises(ValueError, match=r"for 3 frames.*has 5 frames"):
        load(DRIFT, stack=np.zeros((5, *SHAPE)))
    with pytest.raises(ValueError, match=r"\(48, 64\), not \(64, 48\)"):
        load(exported(random_motion(0)), frame_shape=(64, 48))
    for limit, content in (("MAX_CSV_BYTES", DRIFT), ("MAX_BYTES", npy(SHIFTS))):
        monkeypatch.setattr(loading, limit, 20)
        with pytest.raises(ValueError, match="over the limit"):
            load(content)


def test_an_edited_shift_is_used_or_refused_and_never_lost(load, exported):
    squeeze = np.diag([2.0, 1, 1])
    matrices = np.linalg.inv(squeeze) @ [np.eye(3), moved(SHAPE, 1, 2, 30, 1.2)] @ squeeze
    motion = Motion(matrices, SHAPE, pixel_size=(1, 2), settings=Settings(model="similarity"))
    table = pd.read_csv(io.BytesIO(exported(motion)))
    table.loc[1, "shift_x_px"] += 5
    with pytest.raises(ValueError, match=r"line 3.*shift_x_px.*delete the columns m00"):
        load(table.to_csv(index=False))
    table = table.drop(columns=table.filter(regex=r"^m\d\d").columns)
    found = load(table.to_csv(index=False)).matrices[1]
    np.testing.assert_allclose(found, maps.shift(5, 0) @ matrices[1], atol=1e-12)
    for unsure in (table.assign(model="affine"), motion.table()):
        with pytest.raises(ValueError, match="do not determine"):
            load(unsure.to_csv(index=False))
    np.testing.assert_array_equal(load(Motion(SHIFTS, SHAPE).table().to_csv()).matrices, SHIFTS)


@pytest.mark.parametrize("column", ["shift_x_µm", "shift_z_µm"])
def test_an_edit_in_calibrated_units_is_not_lost(column, load, exported):
    table = pd.read_csv(io.BytesIO(exported(random_motion(1))))
    with pytest.raises(ValueError, match=f"{column}.*Edit shifts in pixels"):
        load(table.assign(**{column: table[column] + 1}).to_csv(index=False))


@pytest.mark.parametrize("unit", ["=1+1", "-2", "@a", " +1", "a;=1", 'a,"=1', "a\n=1", "'um"])
def test_text_stays_text(unit, load, exported):
    motion = Motion(SHIFTS, SHAPE, pixel_size=(1, 1), unit=unit)
    content = exported(motion)
    for delimiter in ",;":
        rows = csv.reader(io.StringIO(content.decode()), delimiter=delimiter)
        assert not [cell for row in rows for cell in row if cell.strip().startswith(tuple("=+@"))]
    if "\n" not in unit:
        assert load(content).unit == unit


@pytest.mark.parametrize("kind", ["json", "table", "npy", "drift", "fast4dreg"])
def test_random_damage_gives_a_motion_or_an_error_that_names_the_file(
    kind, load, exported, tmp_path
):
    random_motion(1).save(tmp_path / "a.json")
    whole = {
        "json": (tmp_path / "a.json").read_bytes(),
        "table": exported(random_motion(1)),
        "npy": npy(SHIFTS),
        "drift": DRIFT.encode(),
        "fast4dreg": FAST4DREG.encode(),
    }[kind]
    rng, messages = np.random.default_rng(0), []
    pieces = [b"", b"\0", b"\xff", b'"', b",", b"\n", b"-", b"e999", b"e300", b"9" * 30, b"[", b"("]
    for _ in range(150):
        at = rng.integers(len(whole))
        piece = pieces[rng.integers(len(pieces))] if rng.random() < 0.7 else rng.bytes(1)
        try:
            motion = load(whole[:at] + piece + whole[at + rng.choice([0, 1, 1, 9, 10**6]) :])
        except ValueError as error:
            messages.append(str(error))
        else:
            assert np.isfinite(motion.matrices).all()
    assert len(messages) > 50
    assert all("given.dat" in message for message in messages)
