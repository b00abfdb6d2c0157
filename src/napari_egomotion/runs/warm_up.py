"""Tiny jobs that compile the kernels. `compiling/ahead.py` runs one in a process of its own."""

import os
import stat
import sys
import threading

import numpy as np

import napari_egomotion as ego
from napari_egomotion.compiling.ahead import STARTED
from napari_egomotion.render.resampling.resample import resample
from napari_egomotion.solver.engines import compiled
from napari_egomotion.solver.engines.engine import BLOCK

_SHIFT = np.array([[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]])


def later_steps() -> None:
    """What an estimate needs after its pyramids, which the user's own process is compiling."""
    image = np.ones((32, 32), np.float32)
    compiled.moments(image[None], image[None], BLOCK, 0)
    compiled.blend(image[None], image[0, :1], 0.5, 0.5, np.ones(1))
    compiled.warp(image[None], _SHIFT[None], *image.shape)
    compiled.blur(image[None])
    resample(image.astype(np.uint16), _SHIFT, image.shape, "cubic")


def everything() -> None:
    """What the widgets need for 16-bit grey and for colour, the estimate first."""
    from skimage import data

    colour = np.array([data.astronaut()[k : k + 96, 100:196] for k in range(3)])
    motion = ego.estimate(colour)
    stacks = colour[..., 0].astype(np.uint16), colour, colour[..., 0]
    for stack in stacks:
        np.asarray(ego.stabilize(stack, motion))
    later_steps()
    ego.estimate_pair(colour[0], colour[1])
    np.asarray(ego.mosaic(colour, motion).image)
    np.asarray(ego.augment(colour, motion, colour[0], [(9, 9), (9, 50), (50, 50), (50, 9)]))
    np.asarray(ego.mosaic(stacks[0], motion).image)


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    if stat.S_ISFIFO(os.fstat(sys.stdin.fileno()).st_mode):
        threading.Thread(target=_end_with_parent, daemon=True).start()
    # A process that this one started would outlive it when it is killed.
    STARTED.add("later_steps")
    if sys.platform != "win32":
        os.nice(10)
    {"later_steps": later_steps, "everything": everything}[sys.argv[1]]()
