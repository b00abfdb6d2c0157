"""What programs rely on. Add to these lists; never change or remove an entry."""

import dataclasses
import inspect
import re
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pytest
from npe2 import PluginManifest

import napari_egomotion as ego
from napari_egomotion.cli import main
from napari_egomotion.motion.formats.motion_file import VERSION
from napari_egomotion.solver.status import STATUSES, USABLE

ROOT = Path(__file__).parents[1]
KEPT = ROOT / "tests/motion/formats/files"
EVERY_FIELD = KEPT / "version-1-every-field.motion.json"
Settings = type(ego.Motion([np.eye(3)], (8, 8)).settings)

SIGNATURES = (
    """
align(fixed, moving, *, model='affine', nonrigid=False, fixed_channel=None, moving_channel=None,
    landmarks=None, refine=True, progress=None)
augment(stack, motion, poster, corners, *, frame=0, opacity=1.0, follow='scene', occlusion=False,
    limits=None, axes=None, progress=None)
correction(motion, *, smooth=None, border='keep', max_crop=None, channels=None)
estimate(stack, *, model='rigid', fov=None, focal_length=None, against='keyframes', reference=None,
    channel=None, max_shift=None, mask=None, mask_follows='sensor', fixed_pattern=False, axial=True,
    nonrigid=False, engine='numba', axes=None, progress=None, along='T', layout=None,
    control_points=None)
estimate_pair(f, g, *, model='rigid', fov=None, focal_length=None, mask=None, max_shift=None,
    engine='numba')
mosaic(stack, motion, *, viewpoint=None, frames=None, blend='feather', exposure=None,
    projection='auto', fov=None, axes=None, resolution=None)
open_stack(source, *, axes=None, position=None, take=None)
project(stack, motion, *, method='mean', border='keep', interpolation='linear', axes=None,
    channels=None, progress=None)
report(target, stack, motion, *, smooth=None, border='keep', max_crop=None, axes=None,
    overwrite=False, progress=None)
save(path, data, *, like=None, axes=None, overwrite=False, progress=None, limits=None, quality=None,
    fps=None, ome_version=None)
show(viewer, layer, motion, *, axes=None, back=False)
stabilize(stack, motion, *, smooth=None, border='keep', max_crop=None, interpolation='cubic',
    axes=None, channels=None)
Alignment.apply(self, data, *, interpolation=None)
Alignment.load(path)
Alignment.save(self, path)
Alignment.to_fixed(self, points)
Alignment.to_moving(self, points)
CameraMotion(theta=0.0, alpha=0.0, beta=0.0, A=0.0, B=0.0, C=0.0)
CameraMotion.from_rotation(R, t=(0.0, 0.0, 0.0))
CameraMotion.from_rotation_vector(rotation_vector, abc)
CameraMotion.inverse(self)
CameraMotion.split(self)
CameraMotion.then(self, other)
Correction.to_source(self, points, frame)
Correction.to_stabilized(self, points, frame)
Grid(rows, columns, *, overlap=0.1, order='rows', snake=False)
Mosaic.locate(self, points, frame)
Motion.camera(self, start, end)
Motion.corrected(self, frame, *, shift_x=None, shift_y=None, shift_z=None, rotation=None)
Motion.excluded(self, frames)
Motion.export(self, path, *, format=None)
Motion.load(path, *, stack=None, frame_shape=None)
Motion.restored(self, frames=None)
Motion.save(self, path)
Motion.summary(self)
Motion.table(self)
Motion.to_ground(self, points, frame)
validity.best_depth(depth)
validity.check_planar(shape, *, depth, step, fov=None, focal_length=None)
validity.depth_error(size, *, depth, step)
validity.flow_bound(camera, size)
validity.hypothesis_1(camera, size, *, depth=(1.0, 1.0))
validity.hypothesis_2(camera, size, *, depth=(1.0, 1.0))
validity.out_of_range(camera)
validity.picture_size(shape, *, fov=None, focal_length=None)
validity.quadratic_flow(camera, x, y)
validity.reverse_depth_error(size, *, depth, step)
""".replace("\n    ", " ")
    .strip()
    .splitlines()
)

# Names that are not called; those that are come from SIGNATURES.
ATTRIBUTES = {
    ego: "Alignment Correction Mosaic Motion MotionWarning Pair Stack validity",
    ego.validity: "PARAMETER_RANGES PlanarCheck",
    ego.validity.PlanarCheck: "holds error error_px hypotheses_hold best_depth longest_step",
    ego.Alignment: "status usable uncertainty matrix fixed_shape moving_shape",
    ego.CameraMotion: "theta alpha beta A B C rotation translation psi phi",
    ego.Correction: "matrices shape origin z_shifts",
    ego.Mosaic: "image levels coverage origin viewpoint projection frames outlines path surface",
    ego.Motion: "matrices frame_shape status usable segments z_shifts z_uncertainty z_step "
    "uncertainty inlier_share residual reference settings times pixel_size unit fov poses "
    "sample_motion mask crs",
    ego.Pair: "matrix status usable uncertainty inlier_share residual weights camera parallax "
    "solution flow",
    ego.Stack: "data axes frame_shape pixel_size z_step unit times channel_names fov path",
    ego.Grid: "rows columns overlap order snake",
    Settings: "model fov focal_length against reference channel max_shift mask_follows "
    "fixed_pattern axial nonrigid engine along layout control_points matrix_model",
}
# Named after the motion file's fields, and documented as private.
NOT_PROMISED = {ego.Motion: {"camera_path", "unedited", "terrain"}}
NOT_PROMISED[ego.Motion] |= {"distortion", "ground", "deformation", "file_names", "tilt"}

COLUMNS = """frame time_s shift_x_px shift_y_px shift_x_um shift_y_um shift_z_slices shift_z_um
uncertainty_z_slices rotation_deg scale theta_deg alpha_deg beta_deg A B C pan_deg tilt_deg roll_deg
position_x position_y position_z parallax_px solution uncertainty_px inlier_share residual segment
status"""

SHARED_FLAGS = """-o --out --overwrite --axes --position --take --scheduler --fov --focal-length
--model={translation,rigid,similarity,affine,homography,camera,quadratic,survey,rigid3d,affine3d,panorama}
--against={keyframes,previous,reference,template,all} --reference --channel --max-shift --mask
--mask-follows={sensor,sample} --fixed-pattern --no-fixed-pattern --axial --no-axial
--nonrigid --no-nonrigid --settings --engine={numba,skimage} --along={T,Z,C,P} --layout
--control-points"""
FLAGS = {
    "": "--version",
    "align": "-o --out --overwrite --axes --format={ome.tif,tif,zarr,png} --alignment --nonrigid "
    "--model={translation,rigid,similarity,affine,homography,rigid3d,affine3d} "
    "--fixed-channel --moving-channel --landmarks --no-refine "
    "--interpolation={cubic,linear,nearest}",
    "demo": "--out --overwrite",
    "estimate": f"{SHARED_FLAGS} --export={{table,poses,tum,pystackreg,correct-drift,tiles}}",
    "stabilize": SHARED_FLAGS + " --motion --format={ome.tif,tif,zarr,mp4} --smooth --max-crop "
    "--border={keep,crop,expand,fill} --interpolation={cubic,linear,nearest} "
    "--ome-version={0.4,0.5} --channels",
    "mosaic": SHARED_FLAGS + " --motion --format={ome.tif,tif,zarr,png} --viewpoint --frames "
    "--blend={feather,median,nearest} --exposure --no-exposure --projection={auto,plane,cylinder} "
    "--resolution --ome-version={0.4,0.5}",
    "augment": SHARED_FLAGS + " --motion --format={ome.tif,tif,zarr,mp4} --poster --corners "
    "--frame --opacity --follow={scene,plane} --occlusion --ome-version={0.4,0.5}",
    "project": SHARED_FLAGS
    + " --motion --format={ome.tif,tif,zarr} --method={mean,median,max,sum} "
    "--border={keep,crop,expand} --interpolation={cubic,linear,nearest} --channels "
    "--ome-version={0.4,0.5}",
    "report": SHARED_FLAGS + " --motion --smooth --max-crop --border={keep,crop,expand,fill}",
}
for _command in ("estimate", "stabilize", "mosaic", "augment", "project"):
    FLAGS[_command] += " --report"


def resolved(names):
    found = ego
    for name in names:
        found = getattr(found, name)
    return found


def public_names(owner):
    if inspect.ismodule(owner):
        return set(owner.__all__)
    names = {*dir(owner), *(field.name for field in dataclasses.fields(owner))}
    return {name for name in names if name[0] != "_"} - NOT_PROMISED.get(owner, set())


@pytest.mark.parametrize("promised", SIGNATURES, ids=lambda text: text.partition("(")[0])
def test_the_signatures(promised):
    name = promised.partition("(")[0]
    parameters = inspect.signature(resolved(name.split("."))).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert f"{name}{bare}" == promised


@pytest.mark.parametrize("owner", ATTRIBUTES, ids=lambda owner: owner.__name__)
def test_the_names_are_the_promised_ones_and_documented(owner):
    called = [text.partition("(")[0].split(".") for text in SIGNATURES]
    own = {name for *path, name in called if resolved(path) is owner}
    assert public_names(owner) == own | set(ATTRIBUTES[owner].split())

    described = owner.__doc__ + (ego.estimate.__doc__ if owner is Settings else "")
    for name in public_names(owner) - {"PARAMETER_RANGES"}:
        member = getattr(owner, name, None)
        if inspect.ismodule(owner) or callable(member) or hasattr(member, "__get__"):
            assert member.__doc__, name
        else:
            assert re.search(rf"^ *(\w+, )*{name}\b", described, re.MULTILINE), name


def test_completion_offers_the_public_names():
    assert dir(ego) == sorted(ego.__all__)


def test_the_tables_columns():
    assert list(ego.Motion.load(EVERY_FIELD).table()) == COLUMNS.split()
    assert "sample_motion_px" in ego.Motion.load(KEPT / "version-3-every-field.motion.json").table()
    assert "deformation_px" in ego.Motion.load(KEPT / "version-2-nonrigid.motion.json").table()


def test_the_kept_volumes_keep_their_tilt():
    motion = ego.Motion.load(KEPT / "version-3-volumes.motion.json")
    angles = motion.table()[["rotation_x_deg", "rotation_y_deg", "rotation_deg"]]
    np.testing.assert_allclose(angles, [[0, 0, 0], [5, 0, 0], [10, 0, 0]], atol=1e-6)
    np.testing.assert_allclose(
        ego.correction(motion).to_source((3, 10, 15), 2), (3, 10, 15), atol=1e-9
    )


def test_the_kept_survey_keeps_its_terrain_and_its_place():
    motion = ego.Motion.load(KEPT / "version-3-every-field.motion.json")
    for each in (motion, motion.restored()):
        assert (each.crs, each.settings.control_points) == ("EPSG:32617", "gcp_list.txt")
        assert each.to_ground((23.5, 31.5), 0)[2] == pytest.approx(200 + 0.25 * 8)
    first = motion.table().loc[0, ["file", "easting_m", "northing_m", "height_m", "gps_residual_m"]]
    assert first.tolist() == ["a.jpg", 500008, 4499996, 208, 1.5]
    assert "gate 0.02 m" in motion.summary()


def test_the_statuses():
    assert set(USABLE) == {"ok", "unknown direction", "set by user", "placed by stage"}
    assert set(STATUSES) - set(USABLE) == {
        "blank",
        "saturated",
        "noise",
        "defocused",
        "no match",
        "underdetermined",
        "ambiguous",
        "beyond max_shift",
        "excluded by user",
    }


@pytest.mark.parametrize("command", FLAGS)
def test_the_commands_flags(command, capsys, monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    lines = re.findall(r"^  (-.*?)(?:  |$)", capsys.readouterr().out, re.MULTILINE)
    found = re.findall(r"(?<!\S)-[\w-]+(?: \{.*?\})?", " ".join(lines))
    assert {flag.replace(" ", "=") for flag in found} == {"-h", "--help", *FLAGS[command].split()}


def test_the_command_and_the_plugins_ids():
    assert entry_points(group="console_scripts")["napari-egomotion"].load() is main
    commands = PluginManifest.from_file(
        ROOT / "src/napari_egomotion/napari.yaml"
    ).contributions.commands
    names = (
        "estimate stabilize mosaic augment read write drifting_timelapse handheld_pan drone_survey"
    )
    names += " batch table align two_stains"
    expected = {f"napari-egomotion.{name}" for name in names.split()}
    assert {command.id for command in commands} == expected


def test_a_version_1_file_with_every_field_still_loads():
    motion = ego.Motion.load(EVERY_FIELD)
    assert motion.status == ("ok", "set by user", "excluded by user", "ok")
    assert (motion.fov, motion.z_step, motion.settings.model) == (90, 2, "camera")
    assert (motion.matrices[1, 0, 2], motion.z_shifts[1]) == (3, 1)
    assert motion.z_uncertainty[3] == np.inf
    np.testing.assert_allclose(motion.poses[[1, 3], 0, 3], [-3 / 32, -6 / 32])

    measured = motion.restored()
    assert measured.status == ("ok", "ok", "unknown direction", "ok")
    assert measured.matrices[:, 0, 2].tolist() == [0, 2, 4, 6]
    assert measured.z_shifts.tolist() == [0, 0.25, 0.5, 0.5]
    assert measured.table().solution.tolist() == ["none", "planar", "planar", "depth"]


def test_a_version_2_file_with_every_field_still_loads():
    motion = ego.Motion.load(KEPT / "version-2-every-field.motion.json")
    assert (motion.settings.model, motion.settings.against) == ("survey", "all")
    assert motion.summary().endswith("Not joined: c.jpg.")
    for each in (motion, motion.restored()):
        assert (each.ground.epsg, each.ground.metres) == (32617, 0.25)
        # At a corner, r is 1: the factor is 1 + 0.05 / 2 - 0.01 * 3 / 4.
        corner = ego.correction(each).to_stabilized((-0.5, -0.5), 0)
        np.testing.assert_allclose(corner, (23.5 - 24 * 1.0175, 31.5 - 32 * 1.0175))


def test_a_version_2_file_with_a_deformation_still_loads():
    motion = ego.Motion.load(KEPT / "version-2-nonrigid.motion.json")
    assert motion.settings.nonrigid
    assert motion.table()["deformation_px"][[0, 2]].tolist() == pytest.approx([0, 0.5])
    # The rows shear by a pixel in all, and odd ones lie half a pixel to the right of even ones.
    sheared = ego.correction(motion).to_source([(16, 10), (17, 10)], 1)
    np.testing.assert_allclose(sheared, [(16, 10.25), (17, 10.25 + 17 / 32)], atol=1e-5)
    for each, x in ((motion, 12), (motion.restored(), 10)):
        np.testing.assert_allclose(ego.correction(each).to_source((4, 10), 2), (4.5, x), atol=1e-5)


def test_each_version_has_a_kept_file():
    for version in range(1, VERSION + 1):
        assert len(ego.Motion.load(KEPT / f"version-{version}-every-field.motion.json"))


def test_the_kept_scan_keeps_its_grid():
    motion = ego.Motion.load(KEPT / "version-3-tiles.motion.json")
    assert motion.settings.layout == ego.Grid(2, 2, overlap=0.25, order="columns", snake=True)
    assert (motion.settings.along, motion.status[3]) == ("P", "placed by stage")
