"""`estimate`: the motion of a whole stack."""

import warnings
from typing import Any

from napari_egomotion.files.opening import as_stack
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings
from napari_egomotion.sequence.stages import measure
from napari_egomotion.sequence.tasks.monitor import Progress
from napari_egomotion.solver.status import MotionWarning


def estimate(
    stack: Any,
    *,
    model: str = "rigid",
    fov: float | None = None,
    focal_length: float | None = None,
    against: str = "keyframes",
    reference: int | None = None,
    channel: int | str | None = None,
    max_shift: float | None = None,
    mask: Any = None,
    mask_follows: str = "sensor",
    fixed_pattern: bool = False,
    axial: bool = True,
    nonrigid: bool = False,
    engine: str = "numba",
    axes: str | None = None,
    progress: Progress | None = None,
    along: str = "T",
    layout: Any = None,
    control_points: Any = None,
) -> Motion:
    """Measure how each frame of a stack moved, on the active dask scheduler.

    Parameters
    ----------
    stack : Stack, path, array or napari Image layer
    model : str
        "translation", "rigid", "similarity", "affine" or "homography" fit a matrix.
        `camera` measures the camera's own motion, also in scenes with depth, and its matrices are
        homographies. `quadratic` is the published approximation; its matrices chain its steps.
        `survey` is one camera and its lens over the ground, with pictures in any order. Its mosaic
        is a map, which GPS places if the files have it. `panorama` is a camera that only turns,
        with pictures in any order. `rigid3d` and `affine3d` register z-stacks as volumes.
    fov : float, optional
        The angle of view across the full width, in degrees. By default, that which EXIF states.
        The camera models and `Motion.poses` need it. A survey refines it, or tries to find it.
    focal_length : float, optional
        In pixels, in place of `fov`.
    against : {"keyframes", "previous", "reference", "template", "all"}
        What each frame is compared with. The template is the mean of the other aligned frames of a
        block, and "previous" takes only the neighbours. "keyframes" lets the film choose between
        the two. With "all" the order does not matter: the pictures that overlap are found and
        placed together, as the tiles of a scan.
    reference : int, optional
        The frame whose matrix is the identity. By default, the first usable one.
    channel : int or str, optional
        The channel to measure. By default, their sum.
    max_shift : float, optional
        The furthest that the picture's centre can move from one frame to the next, in pixels.
    mask : bool array of a frame's size, optional
        True where to look.
    mask_follows : {"sensor", "sample"}
        Whether the mask stays in place, or is drawn on the reference frame and moves with it.
    fixed_pattern : bool
        Take what stands still for dust or text, even where it covers most of the view.
    axial : bool
        In a stack with a Z axis, also measure `Motion.z_shifts`.
    nonrigid : bool
        Also fit a smooth field to each frame, and a scan's offset between odd and even rows. All
        that moves pixels or points applies them. Real changes of shape are removed too.
    engine : {"numba", "skimage"}
        The compiled solver, or its plain and slower form.
    axes : str, optional
        One of the letters T, P, Z, C, Y, X and S (colour) for each axis, where the stack has none.
    progress : callable, optional
        Called as `progress(done, total)`, from any thread. If it raises, the work stops.
    along : {"T", "Z", "C", "P"}
        The axis whose entries move: time, serial sections, colour channels or tiles. The motion's
        frames are then those entries. Except with "T", a film's first time point is measured. A
        stack with a P axis moves along that.
    layout : Grid, path or array, optional
        Where the tiles of a scan were meant to lie: a `Grid`, Fiji's TileConfiguration.txt, or each
        tile's first pixel as (row, column) or (z, row, column). By default that file in the tiles'
        folder, or the stage's positions. It needs `model="translation"` and `against="all"`.
    control_points : path, optional
        For a survey: OpenDroneMap's gcp_list.txt. The map then has its coordinate system.

    Returns
    -------
    Motion
        Its `matrices[t]` maps (x, y, 1) in the reference frame to frame t; x is the column.

    Warns
    -----
    MotionWarning
        Once, if frames were flagged or another setting would clearly do better.
    """
    settings = Settings(
        model=model,
        fov=fov,
        focal_length=focal_length,
        against=against,
        reference=reference,
        channel=channel,
        max_shift=max_shift,
        mask_follows=mask_follows,
        fixed_pattern=fixed_pattern,
        axial=axial,
        nonrigid=nonrigid,
        engine=engine,
        along=along,
        layout=layout,
        control_points=control_points,
    )
    motion, remarks = measure(as_stack(stack, axes, along=along), settings, mask, progress)
    if remarks:
        warnings.warn(remarks, MotionWarning, stacklevel=2)
    return motion
