"""Loading and compiling while the user fills in a form."""

import threading
from functools import cache


@cache
def get_ready() -> None:
    threading.Thread(target=_load, name="napari-egomotion").start()


def _load() -> None:
    from napari_egomotion.compiling.ahead import compile_ahead
    from napari_egomotion.render.mosaic.tile_kernels import add
    from napari_egomotion.render.poster.texture_kernels import draw
    from napari_egomotion.solver.engines.compiled import fit_level

    compile_ahead("everything", fit_level, add, draw)
