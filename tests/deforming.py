"""Films of real pictures that deform by known fields."""

import numpy as np
import scenes
from scipy import ndimage

import napari_egomotion as ego


def breaths(count, shape, rng, size=2.0):
    """(T, 2, rows, columns), as (row, column): two smooth fields, each with its own rhythm."""
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    phases = rng.uniform(0, 6, (2, 2, 2, 1, 1))
    fields = np.sin(5 * y + phases[:, :, 0]) * np.sin(6 * x + phases[:, :, 1])
    rhythms = np.sin(np.outer(np.arange(count), [0.9, 2.1]) + 1) * [size, size / 2]
    return np.tensordot(rhythms, fields, 1)


def wobbles(count, shape, rng, size=1.0, rows=12):
    """Each row is shifted as a whole, by a tremor that lasts for about so many rows."""
    tremor = ndimage.gaussian_filter1d(rng.normal(size=(2, count * shape[0])), rows, mode="wrap")
    tremor = (size * tremor / tremor.std()).reshape(2, count, -1, 1).swapaxes(0, 1)
    return tremor * np.ones(shape[1])


def drifts(count, rng, step=0.5):
    return rng.normal(0, step, (count, 2, 1, 1)).cumsum(axis=0)


def filmed(moves, rng, photons=200, picture=None):
    """Frame t shows at pixel p what the picture has at p + `moves[t][p]`, from its middle."""
    picture = scenes.picture("immunohistochemistry", 320) if picture is None else picture
    shape = moves.shape[2:]
    pictures = np.broadcast_to(picture, (len(moves), *picture.shape[-2:]))
    grid = np.indices(shape) + np.subtract(picture.shape[-2:], shape)[:, None, None] // 2
    frames = [
        ndimage.map_coordinates(source, grid + move, mode="mirror")
        for source, move in zip(pictures, moves, strict=True)
    ]
    return rng.poisson(np.clip(frames, 0, None) * photons / picture.mean()).astype(np.uint16)


def shown(motion, moves, **options):
    """(T, N, 2): the picture's points at some places of the stabilized stack that stay in view."""
    applied = ego.correction(motion, **options)
    places = np.mgrid[14 : applied.shape[0] - 14 : 6, 14 : applied.shape[1] - 14 : 6]
    found = []
    for t, move in enumerate(moves):
        source = applied.to_source(places.reshape(2, -1).T, t)
        moved = [ndimage.map_coordinates(m, source.T, order=1, mode="nearest") for m in move]
        found.append(source + np.transpose(moved))
    return np.array(found)


def unrest(motion, moves):
    """(T,): how far the picture's points are from their usual places once stabilized, in pixels."""
    points = shown(motion, moves)
    return np.linalg.norm(points - np.median(points, axis=0), axis=-1).mean(axis=1)
