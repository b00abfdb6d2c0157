"""The motion table as a CSV file."""

from pathlib import Path

from napari_egomotion.motion.motion import Motion
from napari_egomotion.stacks.atomic import atomic_path


def write_table(motion: Motion, path: Path) -> None:
    with atomic_path(path) as scratch:
        motion.table().to_csv(scratch, index=False)
