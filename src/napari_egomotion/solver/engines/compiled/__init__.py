"""The numba engine. `plain` defines and documents each step; tests hold the two together."""

from napari_egomotion.solver.engines.compiled.dense import (
    blend,
    blur,
    energies,
    high_pass,
    modulate,
    moments,
    warp,
)
from napari_egomotion.solver.engines.compiled.fitting import evidence, fit_level
from napari_egomotion.solver.engines.compiled.images import (
    despeckle,
    noise_level,
    prepare,
    pyramid,
    roughness,
    strongest,
)
from napari_egomotion.solver.engines.compiled.judging import newton, vote
from napari_egomotion.solver.engines.compiled.patches import track_patches
from napari_egomotion.solver.engines.compiled.sampling import sample
from napari_egomotion.solver.engines.compiled.volumes import (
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
