"""`align` beside elastix, if itk-elastix is installed: `python tests/benchmarks/alignments.py`.

Each pair is one real picture in two looks, moved by a known map. elastix has its default
parameter maps, and starts from the centres. The error is the mean over the middle of the overlap.
"""

import resource
import time
import warnings
from importlib.util import find_spec

import dask.array as da
import numpy as np
from scenes import moved, picture
from scipy import ndimage
from skimage import color, data

import napari_egomotion as ego
from napari_egomotion.geometry import maps

SHAPE = (512, 512)
GRID = np.indices(SHAPE, float)
INNER = np.s_[:, 128:384:16, 128:384:16]
#: The largest turn in degrees, and the bend in pixels.
KINDS = {"turned up to 5°": (5, 0), "turned by any angle": (180, 0), "bent by 5 px": (5, 5)}


def looks():
    stains = color.rgb2hed(data.immunohistochemistry())
    yield stains[..., 0], stains[..., 2]
    yield data.astronaut()[..., 0], 255 - data.astronaut()[..., 2]
    yield data.camera(), np.abs(data.camera() - 120.0)
    yield data.gravel(), ndimage.gaussian_gradient_magnitude(data.gravel() / 1.0, 1)
    retina = data.retina()[450:962, 450:962]
    yield retina[..., 1], -np.sqrt(retina[..., 0] / 1.0)


def pairs(degrees, bend, rng):
    """The fixed and the moving image, and where each fixed pixel lies in the moving one."""
    for first, second in looks():
        turn, zoom = rng.uniform(-degrees, degrees), rng.uniform(0.95, 1.05)
        matrix = moved(SHAPE, *rng.uniform(-20, 20, 2), turn, zoom)
        bent = GRID + bend * np.sin(GRID[::-1] / 70 + rng.uniform(0, 6, (2, 1, 1)))
        places = maps.project(matrix, bent[::-1].reshape(2, -1).T).T.reshape(2, *SHAPE)[::-1]
        images = ndimage.map_coordinates(first / 1.0, places, cval=first.mean()), second / 1.0
        yield *(np.float32(rng.normal(x, x.std() / 20)) for x in images), places


def ours(fixed, moving, nonrigid):
    alignment = ego.align(fixed, moving, nonrigid=nonrigid)
    places = alignment.to_moving(np.moveaxis(GRID[INNER], 0, -1))
    return lambda: np.moveaxis(places, -1, 0), alignment.usable


def elastix(fixed, moving, nonrigid):
    import itk

    options = itk.ParameterObject.New()
    for name in ("rigid", "affine", "bspline")[: 2 + nonrigid]:
        options.AddParameterMap(options.GetDefaultParameterMap(name))
    images = [itk.image_from_array(x) for x in (fixed, moving)]
    _, found = itk.elastix_registration_method(*images, parameter_object=options)

    def places():
        ramps = (itk.image_from_array(np.float32(x)) for x in GRID)
        return np.array([itk.transformix_filter(x, found) for x in ramps])[INNER]

    return places, True


def compare(name, tool):
    degrees, bend = KINDS[name]
    rows = []
    for fixed, moving, truth in pairs(degrees, bend, np.random.default_rng(0)):
        start = time.process_time()
        places, usable = tool(fixed, moving, bend > 0)
        seconds = time.process_time() - start
        rows.append((np.linalg.norm(places() - truth[INNER], axis=0).mean(), usable, seconds))
    errors, usable, seconds = np.transpose(rows)
    print(
        f"{name}, {tool.__name__}: {np.sum(errors < 2)} of {len(rows)} within 2 px, "
        f"{np.sum((errors >= 2) * usable):.0f} silently wrong, median {np.median(errors):.2f} px "
        f"and {np.median(seconds):.1f} CPU s"
    )


def slide(top, left, side=20_000):
    """A lazy image with detail at all scales. It has no pyramid, so all of it is read."""
    coarse, fine = np.float32(picture(side=2100)), np.float32(picture("gravel", 509))

    def tile(rows, columns):
        y, x = rows.ravel() + top, columns.ravel() + left
        return coarse[y // 10][:, x // 10] + fine[y % 509][:, x % 509] / 5

    steps = da.arange(side, chunks=1024)
    return da.map_blocks(tile, steps[:, None], steps[None], chunks=steps.chunks * 2, dtype="f4")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ego.MotionWarning)
    ego.align(picture(), picture(), nonrigid=True)
    start = time.perf_counter()
    found = ego.align(slide(0, 0), slide(431, 277)).to_fixed((9000, 9000))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    error = np.linalg.norm(found - (9431, 9277))
    print(f"20,000²: {error:.2f} px, {time.perf_counter() - start:.0f} s, {peak:.0f} MiB")
    for name in KINDS:
        for tool in (ours, elastix)[: 1 + bool(find_spec("itk"))]:
            compare(name, tool)
