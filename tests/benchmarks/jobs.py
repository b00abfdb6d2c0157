"""Whole jobs beside ffmpeg and OpenCV: `PYTHONPATH=tests python tests/benchmarks/jobs.py`."""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import av
import cv2
import numpy as np
from material import colour_frames, footage, seconds, shaking, time_lapse

import napari_egomotion as ego
from napari_egomotion.render.resampling.resample import resample

FULL_HD = 1080, 1920
FIRST_USE = """
import time, numpy, napari_egomotion as ego
frames = numpy.load({path!r})
start = time.perf_counter()
ego.estimate(frames)
print(time.perf_counter() - start)
"""


def row(job, ours, peer="", theirs=None):
    beside = f"{theirs:.3g} | {ours / theirs:.2f}" if theirs else " | "
    print(f"| {job} | {ours:.3g} | {peer} | {beside} |", flush=True)


def ffmpeg(*arguments, **options):
    subprocess.run(["ffmpeg", "-v", "error", "-y", *map(str, arguments)], check=True, **options)


def filmed_clip(folder):
    path, frames = folder / "clip.mp4", colour_frames(FULL_HD, shaking(FULL_HD, 240))
    raw = "-f", "rawvideo", "-pix_fmt", "rgb24", "-s", "1920x1080", "-r", 30, "-i", "-"
    # A phone's rate and its key frames.
    coding = "-pix_fmt", "yuv420p", "-preset", "veryfast", "-b:v", "16M", "-g", 30
    ffmpeg(*raw, *coding, path, input=b"".join(frame.tobytes() for frame in frames))
    return path


def video(folder, options):
    clip = options.clip or filmed_clip(folder)

    def decode():
        with av.open(clip) as file:
            file.streams.video[0].thread_type = "AUTO"
            for _ in file.decode(video=0):
                pass

    def steady():
        stack = ego.open_stack(clip)
        motion = ego.estimate(stack, model="homography")
        data = ego.stabilize(stack, motion, smooth=8, border="crop", max_crop=0.1)
        ego.save(folder / "ours.mp4", data, like=stack, quality="medium", overwrite=True)

    def vidstab():
        ffmpeg("-i", clip, "-vf", "vidstabdetect", "-f", "null", "-", cwd=folder)
        ffmpeg("-i", clip, "-vf", "vidstabtransform", "-crf", 23, "theirs.mp4", cwd=folder)

    estimate = partial(ego.estimate, clip, model="homography")
    row("estimate from a video, s", seconds(estimate, 4)[0], "decoding alone", seconds(decode)[0])
    row("estimate, stabilize, write, s", seconds(steady, 2)[0], "vid.stab", seconds(vidstab, 1)[0])


def warp(folder, options):
    frames, truth = footage(FULL_HD, 8)
    kinds = {"nearest": cv2.INTER_NEAREST, "linear": cv2.INTER_LINEAR, "cubic": cv2.INTER_CUBIC}
    cv2.setNumThreads(1)
    for name, frame in ("colour", frames[0]), ("16-bit grey", frames[0, ..., 0] * np.uint16(200)):
        for kind, flag in kinds.items():
            ours = partial(resample, frame, truth[-1], FULL_HD, kind)
            flags = flag | cv2.WARP_INVERSE_MAP
            theirs = partial(cv2.warpPerspective, frame, truth[-1], FULL_HD[::-1], flags=flags)
            mine, other = (1000 * seconds(work, 10)[0] for work in (ours, theirs))
            row(f"1080p {name} frame, {kind}, one thread, ms", mine, "warpPerspective", other)
    cv2.setNumThreads(-1)


def mosaic(folder, options):
    def ours():
        stack = ego.open_stack(options.photos)
        return np.asarray(ego.mosaic(stack, ego.estimate(stack, model="homography")).image)

    def theirs():
        pictures = [cv2.imread(str(path)) for path in sorted(options.photos.iterdir())]
        return cv2.Stitcher.create(cv2.Stitcher_SCANS).stitch(pictures)

    if options.photos:
        row("mosaic from files, s", seconds(ours)[0], "scan stitcher", seconds(theirs, 2)[0])


def start(folder, options):
    np.save(folder / "frames.npy", time_lapse(512, 10)[0])
    command = sys.executable, "-c", FIRST_USE.format(path=str(folder / "frames.npy"))
    fresh = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    first, *later = (float(subprocess.check_output(command, env=fresh)) for _ in range(4))
    row("first result ever, s", first)
    row("first result in a new process, s", min(later))


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (video, warp, mosaic, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(jobs)}")
    parser.add_argument("--clip", type=os.path.abspath, help="a video, in place of a rendered one")
    parser.add_argument("--photos", type=Path, help="a folder of photographs, for the mosaic")
    options = parser.parse_args()
    print("| job | here | peer | peer's | ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.jobs or jobs:
            jobs[name](Path(scratch), options)
