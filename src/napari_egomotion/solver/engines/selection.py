"""The two engines: `plain` defines the hot steps, and `compiled` has them in numba."""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, cast

from napari_egomotion.choices import ENGINES, check_choice

if TYPE_CHECKING:
    from napari_egomotion.solver.engines import plain

    class Engine:
        blend = staticmethod(plain.blend)
        block_energies = staticmethod(plain.block_energies)
        block_products = staticmethod(plain.block_products)
        blur = staticmethod(plain.blur)
        despeckle = staticmethod(plain.despeckle)
        energies = staticmethod(plain.energies)
        evidence = staticmethod(plain.evidence)
        fit_level = staticmethod(plain.fit_level)
        high_pass = staticmethod(plain.high_pass)
        modulate = staticmethod(plain.modulate)
        moments = staticmethod(plain.moments)
        newton = staticmethod(plain.newton)
        noise_level = staticmethod(plain.noise_level)
        prepare = staticmethod(plain.prepare)
        pyramid = staticmethod(plain.pyramid)
        roughness = staticmethod(plain.roughness)
        sample = staticmethod(plain.sample)
        sample_blocks = staticmethod(plain.sample_blocks)
        strongest = staticmethod(plain.strongest)
        track_patches = staticmethod(plain.track_patches)
        vote = staticmethod(plain.vote)
        warp = staticmethod(plain.warp)
else:
    Engine = ModuleType


@cache
def get_engine(name: str) -> Engine:
    check_choice("engine", name, ENGINES)
    module = "compiled" if name == "numba" else "plain"
    return cast(Engine, import_module(f"napari_egomotion.solver.engines.{module}"))
