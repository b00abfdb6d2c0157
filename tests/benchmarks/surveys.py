"""Surveys: how the time grows with their length, and a real flight beside COLMAP.

    PYTHONPATH=tests python tests/benchmarks/surveys.py [--photos FOLDER]

Without a folder, it renders shuffled flights that have no GPS.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from flights import FOV, lanes, shape_error

import napari_egomotion as ego


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def growth():
    ego.estimate(lanes(2, 2, np.random.default_rng(0)).photographs(), model="survey", fov=FOV)
    print("| photographs | placed | CPU ms each | worst error of the map, px |\n|---|---|---|---|")
    for count, length in ((8, 12), (14, 22), (25, 40)):
        flight = lanes(count, length, np.random.default_rng(0), shuffled=True)
        photographs, start = flight.photographs(), time.process_time()
        motion = ego.estimate(photographs, model="survey", fov=FOV)
        each = 1000 * (time.process_time() - start) / len(motion)
        error = shape_error(motion, flight)
        print(f"| {len(motion)} | {motion.usable.sum()} | {each:.0f} | {error:.2f} |", flush=True)


def ours(folder, scratch):
    start, stack = time.perf_counter(), ego.open_stack(folder)
    motion = ego.estimate(stack, model="survey")
    placed = time.perf_counter() - start
    ego.save(scratch / "map.tif", ego.mosaic(stack, motion), like=stack)
    print(
        f"survey: {motion.usable.sum()} of {len(motion)} placed in {placed:.0f} s; the map is "
        f"saved after {time.perf_counter() - start:.0f} s, at a peak of {peak_mib():.0f} MiB"
    )


def colmap(folder, scratch):
    """Its default features and incremental mapper, with pairs by GPS. It draws no map."""
    import pycolmap

    pycolmap.logging.minloglevel = 2
    start, database = time.perf_counter(), scratch / "database.db"
    pycolmap.extract_features(database, folder)
    pycolmap.match_spatial(database)
    models = pycolmap.incremental_mapping(database, folder, scratch)
    placed = max((model.num_reg_images() for model in models.values()), default=0)
    print(
        f"pycolmap {pycolmap.__version__}: {placed} placed in {time.perf_counter() - start:.0f} s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photos", type=Path, help="a folder of photographs with GPS")
    parser.add_argument("--no-peer", action="store_true", help="COLMAP can take hours")
    options = parser.parse_args()
    if options.photos is None:
        growth()
    else:
        for job in [ours] if options.no_peer else [ours, colmap]:
            with tempfile.TemporaryDirectory() as scratch:
                job(options.photos, Path(scratch))
