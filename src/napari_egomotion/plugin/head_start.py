"""Loading and compiling while the user fills in a form."""

import threading

_LOADERS: list[threading.Thread] = []


def get_ready() -> None:
    if not _LOADERS:
        _LOADERS.append(threading.Thread(target=_load, name="napari-egomotion"))
        _LOADERS[0].start()


def wait_until_loaded() -> None:
    """Two threads that import one library from different ends can each see half of it."""
    for loader in _LOADERS:
        loader.join()


def _load() -> None:
    import matplotlib.figure  # noqa: F401

    from napari_egomotion.compiling.ahead import compile_ahead
    from napari_egomotion.render.mosaic.tile_kernels import add
    from napari_egomotion.render.poster.texture_kernels import draw
    from napari_egomotion.solver.engines.compiled import moments

    compile_ahead("everything", moments, add, draw)
    compile_ahead("later_steps", moments)
