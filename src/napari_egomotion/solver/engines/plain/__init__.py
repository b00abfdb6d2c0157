"""The scikit-image engine: the readable definition of every hot step."""

from napari_egomotion.solver.engines.plain.dense import (
    blend,
    blur,
    energies,
    high_pass,
    modulate,
    moments,
    warp,
)
from napari_egomotion.solver.engines.plain.fitting import evidence, fit_level
from napari_egomotion.solver.engines.plain.images import (
    despeckle,
    noise_level,
    prepare,
    pyramid,
    roughness,
    strongest,
)
from napari_egomotion.solver.engines.plain.judging import newton, vote
from napari_egomotion.solver.engines.plain.patches import track_patches
from napari_egomotion.solver.engines.plain.sampling import sample
from napari_egomotion.solver.engines.plain.volumes import (
    block_energies,
    block_products,
    sample_blocks,
)

__all__ = [
    "blend",
    "block_energies",
    "block_products",
    "blur",
    "despeckle",
    "energies",
    "evidence",
    "fit_level",
    "high_pass",
    "modulate",
    "moments",
    "newton",
    "noise_level",
    "prepare",
    "pyramid",
    "roughness",
    "sample",
    "sample_blocks",
    "strongest",
    "track_patches",
    "vote",
    "warp",
]
