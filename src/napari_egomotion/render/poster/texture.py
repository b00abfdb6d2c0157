"""A poster at every size, to be drawn through any placement without shimmer."""

import numpy as np

from napari_egomotion.geometry import maps

#: With the averaging of pairs, this leaves each level blurred by half of its own pixel.
_HALVING_BLUR = 0.5**0.5


class Texture:
    """The levels of a premultiplied (rows, columns, 4) picture, each half the size of the last."""

    def __init__(self, picture: np.ndarray) -> None:
        from skimage.transform import resize

        levels = [picture]
        while max(shape := levels[-1].shape[:2]) > 1:
            halved = [(side + 1) // 2 for side in shape]
            blur = [_HALVING_BLUR * (side > 1) for side in shape] + [0]
            levels.append(
                resize(
                    levels[-1], halved, 1, mode="edge", anti_aliasing=True, anti_aliasing_sigma=blur
                )
            )
        self._texels = np.concatenate([level.reshape(-1, 4) for level in levels], dtype=np.float32)
        sizes = np.array([level.shape[:2] for level in levels], np.int64)
        counts = sizes.prod(axis=1)
        self._levels = np.column_stack([np.cumsum(counts) - counts, sizes])

    def draw(
        self, placement: np.ndarray, rows: slice, columns: slice, straight: np.ndarray | None = None
    ) -> np.ndarray:
        """That part of a frame, premultiplied. Alpha includes the covered share of each pixel.

        A bent frame needs `straight`, as `straight_pixels` gives it.
        """
        from napari_egomotion.render.poster.texture_kernels import draw  # Loads numba.

        result = np.zeros((rows.stop - rows.start, columns.stop - columns.start, 4), np.float32)
        back = np.linalg.inv(placement)
        if straight is None:
            back = back @ maps.shift(columns.start, rows.start)
        draw(self._texels, self._levels, back, straight, result)
        return result
