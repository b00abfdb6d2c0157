"""Where an aligned film stops showing one scene."""

import numpy as np

from napari_egomotion.sequence.film.bands.band import known
from napari_egomotion.sequence.film.bands.block_maps import TINY
from napari_egomotion.sequence.film.model import Film, Hypothesis
from napari_egomotion.sequence.film.shifts import SIGNIFICANT, independent_pixels

#: At a cut, frames have less than this share of the likeness that they have before and after it.
#: A sample that changes, however fast, does so on both sides too.
_DIP = 0.4
#: A dip to under this share is a cut, however well a logo or chance makes the two sides match.
_DEEP = 0.25
#: So many frames on each side are compared: one finds short scenes, and more find faint ones.
_REACHES = (1, 4, 12)
#: In standard errors: more likeness than any search finds between different scenes.
_BEYOND_SEARCH = 7.0


def cut_in(film: Film, guess: Hypothesis) -> int | None:
    """The index of the frame that most clearly starts a new scene, if any does."""
    products, energies = np.zeros((2, len(film), len(film)))
    pixels = 0.0
    for _, aligned in film.aligned(guess, near=1):
        seen = np.isfinite(aligned.frames).reshape(len(film), -1).astype(np.float32)
        frames = known(aligned.frames).reshape(len(film), -1)
        products += frames @ frames.T
        energies += frames**2 @ seen.T
        pixels += independent_pixels(float(seen.sum()) / len(film))
    likeness = products / (np.sqrt(energies * energies.T) + TINY)

    for reach in _REACHES:
        edges = np.arange(1, len(film))
        across = np.array([likeness[max(k - reach, 0) : k, k : k + reach].mean() for k in edges])
        around = np.pad(across, reach, constant_values=np.inf)
        beside = np.minimum(around[: -2 * reach], around[2 * reach :])
        beside = np.where(np.isfinite(beside), np.minimum(beside, np.median(across)), -np.inf)
        pairs = np.minimum(edges, reach) * np.minimum(edges[::-1], reach)
        scatter = 1.48 * np.median(np.abs(across - np.median(across))) if reach == 1 else 0
        clear = beside - across > SIGNIFICANT * np.maximum((pairs * pixels) ** -0.5, scatter)
        # A lone frame at either end has been judged by itself.
        clear[[0, -1]] = False
        for k in sorted(edges[clear & (across < _DIP * beside)], key=lambda k: across[k - 1]):
            # A jump that leaves an object behind makes a dip too, but the scene still matches.
            before, after = slice(max(k - reach, 0), k), slice(k, k + reach)
            energy = products[before, before].sum() * products[after, after].sum()
            height = products[before, after].sum() * np.sqrt(pixels / (energy + TINY))
            if height < _BEYOND_SEARCH or across[k - 1] < _DEEP * beside[k - 1]:
                return int(k)
    return None
