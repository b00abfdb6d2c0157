import argparse
import inspect
import json
import re
import socket
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import as_bytes, error, picture, views, wander

import napari_egomotion as ego
from napari_egomotion.cli import from_options, main
from napari_egomotion.cli.arguments import add_commands
from napari_egomotion.motion.settings import Settings
from napari_egomotion.runs import batch

SHAPE = (96, 128)


def write(name, seed=0, blank=None):
    truth = wander(6, SHAPE, step=2, seed=seed)
    frames = as_bytes(views(picture(), truth, SHAPE))
    if blank:
        frames[blank] = 0
    Path(name).parent.mkdir(exist_ok=True)
    tifffile.imwrite(name, frames, imagej=True, metadata={"axes": "TYX", "finterval": 2})
    return truth


def run(line):
    return main(line.split())


def measured(name, truth):
    return error(ego.Motion.load(name).matrices, truth, SHAPE).max() < 0.1


@pytest.fixture(autouse=True)
def truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write("a.tif")


@pytest.fixture
def no_estimate(monkeypatch):
    monkeypatch.setattr(batch, "measure", lambda *_, **__: pytest.fail("The long work began."))


def test_bad_inputs_do_not_stop_the_others_and_namesakes_stay_apart(truth, capsys):
    first, second = write("x/b.tif", 1), write("y/B.tif", 2)
    Path("cut.tif").write_bytes(Path("a.tif").read_bytes()[:100])
    assert run("estimate cut.tif absent.tif a.tif ./a.tif x/b.tif y/*.tif --out out") == 1
    for name, expected in (("a", truth), ("x-b", first), ("y-B", second)):
        assert measured(f"out/{name}.motion.json", expected)
        assert measured(f"out/{name}.motion.csv", expected)
    said = capsys.readouterr().err.splitlines()
    assert len(said) == 3
    assert said[-1].endswith("2 of 5 inputs failed: absent.tif, cut.tif")


def test_options_reach_the_estimate_and_flags_are_reported(capsys):
    write("b.tif", blank=3)
    Image.fromarray(np.tri(*SHAPE, 90, dtype=bool)).save("mask.png")
    line = "estimate b.tif --model translation --reference 1 --channel 0 --no-axial --mask mask.png"
    assert run(f"{line} --out m.json") == 0
    expected = Settings(model="translation", reference=1, channel=0, axial=False)
    assert ego.Motion.load("m.json").settings == expected
    assert "flagged: frame 3" in capsys.readouterr().out
    Image.new("L", (9, 9), 1).save("mask.png")
    assert run(line) == 1
    assert "mask" in capsys.readouterr().err


def test_stabilize_with_a_new_a_saved_and_an_imported_motion(truth):
    assert run("estimate a.tif --out motions --export pystackreg") == 0
    assert run("stabilize a.tif --border crop") == 0
    steady = ego.open_stack("a.stabilized.ome.tif")
    assert steady.frame_shape < SHAPE
    assert steady.times[1] == 2
    assert np.asarray(steady).std(axis=0).mean() < 4
    for motion in ("motions", "motions/a.pystackreg.npy"):
        assert run(f"stabilize a.tif --border crop --motion {motion} -o b.tif --overwrite") == 0
        np.testing.assert_array_equal(tifffile.imread("b.tif"), steady)


def test_mosaic_and_augment_give_what_the_api_gives():
    Image.new("L", (8, 8), 255).save("poster.png")
    motion = ego.estimate("a.tif")
    assert run("mosaic a.tif --frames 1:5 --viewpoint 2 --format png") == 0
    with Image.open("a.mosaic.png") as mosaic:
        expected = ego.mosaic("a.tif", motion, viewpoint=2, frames=slice(1, 5)).image
        np.testing.assert_array_equal(mosaic.getchannel(0), expected)
    assert run("augment a.tif --poster poster.png --corners -5 40 -5 90 60 90 60 40 --frame 2") == 0
    corners = [(-5, 40), (-5, 90), (60, 90), (60, 40)]
    expected = ego.augment("a.tif", motion, "poster.png", corners, frame=2)
    np.testing.assert_array_equal(ego.open_stack("a.augmented.ome.tif"), expected)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate a.tif", "a.motion.csv exists. Pass --overwrite"),
        ("stabilize a.tif --out a.tif --overwrite", "an input is read from it"),
        ("stabilize a.tif --smooth -1", "smooth"),
        ("stabilize a.tif --out a.png", "a.png"),
        ("stabilize a.tif --motion a.motion.csv", "not a motion file"),
        ("stabilize a.tif --mask a.motion.csv", "Cannot read the mask"),
        ("stabilize a.tif --position 3", "position"),
        ("mosaic a.tif --viewpoint 99", "99"),
        ("mosaic a.tif --out a.mp4", "no time axis"),
        ("estimate a.tif --export tum --overwrite", "--fov"),
        ("augment a.tif --poster absent.png --corners 0 0 0 9 9 9 9 0", "absent.png"),
    ],
)
def test_refusals_come_before_the_long_work(line, message, no_estimate, capsys, tmp_path):
    Path("a.motion.csv").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run(line) == 1
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate a.tif --fov -3", "fov"),
        ("estimate a.tif --export correct-drift", "--model translation"),
        ("stabilize a.tif b.tif --out c.tif", "Give a folder"),
        ("stabilize a.tif --out c.jpg", "must be a folder, or end in"),
        ("stabilize a.tif --motion m.json --model affine", "Leave out --model"),
        ("mosaic a.tif --frames 3", "--frames"),
        ("augment a.tif --poster a.tif", "needs --corners"),
        ("estimate a.tif --scheduler 127.0.0.1", "HOST:PORT"),
    ],
)
def test_wrong_usage(line, message, no_estimate, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(line)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", ["estimate", "stabilize", "mosaic", "augment", "report"])
def test_help_offers_every_setting(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(f"{command} --help")
    text = capsys.readouterr().out
    assert all(f"--{option.name.replace('_', '-')}" in text for option in fields(Settings))
    assert f"examples:\n  napari-egomotion {command}" in text


def test_an_interruption_ends_the_batch(monkeypatch, tmp_path):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(batch, "measure", interrupt)
    assert run("stabilize a.tif") == 130
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_a_cluster_does_the_work(truth):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as local:
        assert run(f"stabilize a.tif --scheduler {local.scheduler_address}") == 0
        assert local.workers[0].state.executed_count > 0
    expected = ego.stabilize("a.tif", ego.estimate("a.tif"))
    np.testing.assert_array_equal(ego.open_stack("a.stabilized.ome.tif"), expected)


def test_a_cluster_that_is_not_there(monkeypatch, capsys):
    pytest.importorskip("distributed")
    monkeypatch.setattr(from_options, "PATIENCE", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        line = f"estimate a.tif --scheduler tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert run(line) == 1
        assert "No dask scheduler answers" in capsys.readouterr().err
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(SystemExit, match="2"):
            run(line)
    assert "napari-egomotion[distributed]" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["stabilize", "mosaic", "augment"])
def test_the_help_gives_the_defaults_of_the_api(command):
    commands = argparse.ArgumentParser().add_subparsers()
    add_commands(commands)
    parameters = inspect.signature(getattr(ego, command)).parameters
    defaults = {name: p.default for name, p in parameters.items() if isinstance(p.default, str)}
    shown = {action.dest: action.help for action in commands.choices[command]._actions}
    assert defaults
    assert {name: re.search(r"default: (\w+)", shown[name])[1] for name in defaults} == defaults


def test_reports_of_several_inputs_get_an_index_with_the_worst_first():
    write("b.tif", blank=3)
    Path("cut.tif").write_bytes(Path("a.tif").read_bytes()[:100])
    assert run("stabilize a.tif b.tif cut.tif --border crop --report --out out") == 1
    index = Path("out/index.html").read_text(encoding="utf-8")
    assert index.index(">cut.tif") < index.index(">b.tif") < index.index(">a.tif")
    links = re.findall(r'<a href="([^"]+)"', index)
    assert links == ["b.stabilized.report.html", "a.stabilized.report.html"]
    rows, columns = ego.open_stack("out/a.stabilized.ome.tif").frame_shape
    assert f"{columns} × {rows} px" in Path("out", links[1]).read_text(encoding="utf-8")


def test_one_report_needs_no_index_and_an_earlier_index_is_kept(truth):
    ego.Motion(truth, SHAPE).save("m.json")
    assert run("report a.tif --motion m.json --out one/r.html") == 0
    assert [path.name for path in Path("one").iterdir()] == ["r.html"]
    Path("index.html").write_text("mine")
    assert run("report a.tif absent.tif --motion m.json --smooth 3") == 1
    assert Path("index.html").read_text() == "mine"
    assert 'href="a.report.html"' in Path("index-2.html").read_text(encoding="utf-8")


def test_a_settings_file_gives_the_options_and_flags_win(capsys):
    kept = Path(__file__).parents[1] / "runs" / "files" / "version-1.settings.json"
    Path("s.json").write_bytes(kept.read_bytes())
    assert run("stabilize a.tif --settings s.json --model rigid --border keep") == 0
    mask = np.indices(SHAPE)[0] >= 10
    motion = ego.estimate("a.tif", against="previous", reference=1, max_shift=20.5, mask=mask)
    expected = ego.stabilize("a.tif", motion, smooth=4, interpolation="linear")
    np.testing.assert_array_equal(ego.open_stack("a.stabilized.ome.tif"), expected)
    assert run("estimate a.tif --settings s.json --focal-length 99") == 0
    assert ego.Motion.load("a.motion.json").settings.model == "translation"
    assert run("estimate a.tif --settings s.json --out s.json --overwrite") == 1
    assert run("estimate a.tif --settings a.motion.json") == 1
    assert "Cannot use the settings a.motion.json" in capsys.readouterr().err


def test_the_index_keeps_an_estimates_advice(truth, monkeypatch):
    write("b.tif")
    monkeypatch.setattr(batch, "measure", lambda *_: (ego.Motion(truth, SHAPE), "It tilts."))
    assert run("report a.tif b.tif") == 0
    assert Path("index.html").read_text(encoding="utf-8").count("It tilts.") == 2


@pytest.mark.parametrize(
    ("command", "lost"),
    [
        ("stabilize", ["a.stabilized.report.html"]),
        ("estimate", ["a.report.html"]),
        ("estimate", ["a.motion.csv", "a.report.html"]),
    ],
)
def test_a_resumed_batch_writes_what_is_missing_and_keeps_the_rest(command, lost):
    assert run(f"{command} a.tif --out o --report") == 0
    for name in lost:
        Path("o", name).unlink()
    kept = {path: path.stat().st_ino for path in Path("o").iterdir()}
    if command == "estimate":
        assert run("estimate a.tif --out o --report --model affine") == 1
    assert run(f"{command} a.tif --out o --report") == 0
    assert all(Path("o", name).exists() for name in lost)
    assert kept == {path: path.stat().st_ino for path in kept}


@pytest.mark.parametrize(
    ("inner", "line"),
    [
        ("a.stabilized.zarr/b.tif", "stabilize a.tif a.stabilized.zarr/b.tif --format zarr"),
        ("a.stabilized.zarr/m.tif", "stabilize a.tif --mask a.stabilized.zarr/m.tif --format zarr"),
        ("a.report.html", "report a.tif link.tif"),
        ("index.html", "report a.tif link.tif"),
    ],
)
def test_no_output_takes_an_input_with_it(inner, line):
    ego.save("a.stabilized.zarr", "a.tif")
    pixels = tifffile.imread("a.tif")
    tifffile.imwrite(inner, pixels[0] if "mask" in line else pixels)
    Path("link.tif").hardlink_to(inner)
    before = Path(inner).read_bytes()
    assert run(f"{line} --overwrite") == (inner != "index.html")
    assert Path(inner).read_bytes() == before


def test_ome_zarr_of_the_later_version(capsys):
    assert run("stabilize a.tif --out b.zarr --ome-version 0.5") == 0
    assert json.loads(Path("b.zarr/zarr.json").read_text())["attributes"]["ome"]["version"] == "0.5"
    assert ego.open_stack("b.zarr").times[1] == 2
    with pytest.raises(SystemExit):
        run("stabilize a.tif --ome-version 0.5")
    assert "only to OME-Zarr" in capsys.readouterr().err
