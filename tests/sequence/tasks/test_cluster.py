"""The same calls on a cluster of processes."""

import os
import threading
import time
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import tifffile
import zarr
from deforming import breaths, filmed
from flights import FOV, lanes, shape_error
from PIL import Image
from scenes import as_bytes, error, moved, picture, views, wander

import napari_egomotion as ego

distributed = pytest.importorskip("distributed")
SHAPE = (96, 128)
TRUTH = wander(50, SHAPE, 0.7, 0.1)


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def frames():
    return as_bytes(views(picture(), TRUTH, SHAPE))


@contextmanager
def on(client):
    with client.as_current(), dask.config.set(scheduler="dask.distributed"):
        yield


def assert_same(found, local):
    """Two compilations of a kernel can round differently, in single precision."""
    assert found.status == local.status
    np.testing.assert_array_equal(found.segments, local.segments)
    assert error(found.matrices, local.matrices, SHAPE).max() < 1e-4
    np.testing.assert_allclose(found.z_shifts, local.z_shifts, atol=1e-4)
    np.testing.assert_allclose(found.uncertainty, local.uncertainty, rtol=1e-2)
    if local.camera_path:
        np.testing.assert_allclose(found.poses, local.poses, atol=1e-4)


def stored(kind, frames, folder):
    if kind == "tiff":
        tifffile.imwrite(folder / "a.tif", frames)
        return folder / "a.tif"
    if kind == "video":
        ego.save(folder / "a.mp4", frames)
        return folder / "a.mp4"
    if kind == "folder":
        for t, frame in enumerate(frames):
            Image.fromarray(frame).save(folder / f"{t}.png")
        return folder
    if kind == "zarr":
        return zarr.create_array(folder / "a.zarr", data=frames, chunks=(2, 48, 64))
    return da.from_array(frames, (17, 48, -1)) + 0 if kind == "dask" else frames


@pytest.mark.parametrize("kind", ["tiff", "video", "folder", "zarr", "dask", "numpy"])
def test_every_input_gives_the_same_motion(client, frames, kind, tmp_path):
    stack = stored(kind, frames, tmp_path)
    local = ego.estimate(stack)
    with on(client):
        assert_same(ego.estimate(stack), local)
    assert error(local.matrices, TRUTH, SHAPE).max() < 0.2


def test_an_array_that_the_cluster_holds(client, frames):
    local = ego.estimate(frames)
    with on(client):
        assert_same(ego.estimate(client.persist(da.from_array(frames, (1, -1, -1)) + 0)), local)


@pytest.mark.filterwarnings("ignore::napari_egomotion.MotionWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"against": "template"},
        {"fixed_pattern": True},
        {"mask": np.pad(np.ones((56, 88), bool), 20), "mask_follows": "sample"},
        {"model": "camera", "fov": 60},
    ],
    ids=lambda options: next(iter(options)),
)
def test_every_pass_gives_the_same_motion(client, frames, options, tmp_path):
    stack = stored("tiff", frames[:16], tmp_path)
    local = ego.estimate(stack, **options)
    with on(client):
        assert_same(ego.estimate(stack, **options), local)


def test_a_field(client):
    rng = np.random.default_rng(0)
    frames = filmed(breaths(12, (96, 96), rng), rng)
    local = ego.estimate(frames, nonrigid=True)
    with on(client):
        remote = ego.estimate(frames, nonrigid=True)
    np.testing.assert_allclose(remote.deformation.sizes, local.deformation.sizes, atol=1e-3)
    lazy = ego.stabilize(frames, local, smooth=3)
    np.testing.assert_array_equal(client.compute(lazy).result(), lazy.compute())


def test_loops_and_volumes(client, frames):
    there_and_back = [moved(SHAPE, x) for x in 100 * np.cos(np.linspace(0, 2 * np.pi, 40))]
    survey = as_bytes(views(picture(), there_and_back, SHAPE))
    depth = np.exp(-(((np.arange(9) - 4 - 0.3 * np.arange(5)[:, None]) / 2) ** 2))
    volumes = (frames[:5, None] * depth[..., None, None]).astype(np.float32)
    for stack, axes in ((survey, "TYX"), (volumes, "TZYX")):
        local = ego.estimate(stack, axes=axes)
        with on(client):
            assert_same(ego.estimate(stack, axes=axes), local)


@pytest.mark.parametrize("kind", ["tiff", "zarr"])
def test_pictures_are_computed_there(client, frames, kind, tmp_path):
    stack, motion = stored(kind, frames[:6], tmp_path), ego.Motion(TRUTH[:6], SHAPE)
    for lazy in (ego.stabilize(stack, motion), ego.mosaic(stack, motion).image):
        np.testing.assert_array_equal(client.compute(lazy).result(), lazy.compute())


def slowly(frames, log, seconds):
    """A lazy stack that notes which process reads each frame."""

    def read(block_id=None):
        with log.open("a") as file:
            print(os.getpid(), file=file)
        time.sleep(seconds)
        return frames[None, block_id[0] % len(frames)]

    chunks = ((1,) * len(frames), *SHAPE)
    return da.map_blocks(read, chunks=chunks, meta=frames[:0])


def test_progress_moves_within_a_task_and_cancel_stops_the_workers(client, frames, tmp_path):
    log = tmp_path / "reads"

    def progress(done, total):
        if done:
            raise InterruptedError(done)

    with on(client), pytest.raises(InterruptedError) as stopped:
        ego.estimate(slowly(frames[:47], log, 0.15), progress=progress)
    while any(client.run(lambda dask_worker: len(dask_worker.state.executing)).values()):
        time.sleep(0.05)
    readers = log.read_text().split()
    # There are two tasks of 24 frames.
    assert stopped.value.args[0] < 23
    assert len(readers) < 40
    assert str(os.getpid()) not in readers


def test_a_worker_may_die(client, frames, tmp_path):
    log, killed, seen = tmp_path / "reads", threading.Event(), []
    workers = set(client.run(os.getpid).values())

    def progress(done, total):
        seen.append(done / total)
        if done and not killed.is_set():
            (victim,) = workers & {int(log.read_text().split()[-1])}
            psutil.Process(victim).kill()
            killed.set()

    local = ego.estimate(frames)
    with on(client):
        assert_same(ego.estimate(slowly(frames, log, 0.03), progress=progress), local)
    assert killed.is_set()
    assert seen == sorted(seen)
    assert seen[-1] == 1


def test_tasks_run_on_where_a_worker_has_other_internals():
    from napari_egomotion.sequence.tasks.cluster import _is_cancelled

    assert not _is_cancelled(object(), "key")


def test_a_survey_runs_on_a_cluster(client):
    flight = lanes(2, 3, np.random.default_rng(0))
    with on(client):
        motion = ego.estimate(flight.photographs(), model="survey", fov=FOV)
    assert motion.usable.all()
    assert shape_error(motion, flight) < 0.3
