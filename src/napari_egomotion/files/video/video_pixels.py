"""Between an array's values and the YUV pictures of a video."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

# The code points of ITU-T H.273, which FFmpeg uses too.
_BT709, _UNSPECIFIED, _BT470, _BT601, _BT2020 = 1, 2, 5, 6, 9
_MATRIX_NAMES = {_BT709: "ITU709", _BT601: "ITU601"}
_FILTER_NAMES = {_BT709: "bt709", _BT470: "bt470", _BT601: "smpte170m", _BT2020: "bt2020"}
_LIMITED_RANGE, _FULL_RANGE = 1, 2
_HD_ROWS, _HD_COLUMNS = 720, 1280
# FFmpeg's SWS_FULL_CHR_H_INT and SWS_ACCURATE_RND. Its faster ways round down.
_EXACT = 0x2000 | 0x40000
# Repeating the nearest colour sample would move the colour. Bilinear spoils that of deep frames.
_BILINEAR, _BICUBIC = 0x2, 0x4


def _assumed_matrix(rows: int, columns: int) -> int:
    """What players take a video without tags for."""
    return _BT709 if rows >= _HD_ROWS or columns >= _HD_COLUMNS else _BT601


def decoded_picture(frame: Any, layout: str, reformatter: Any) -> np.ndarray:
    """A decoded frame as an array of its own, in the grey or RGB pixel format `layout`."""
    from av.video.reformatter import Colorspace

    options: dict[str, Any] = {}
    stored = frame.format
    is_yuv = layout.startswith("rgb") and not (stored.is_rgb or stored.has_palette)
    if is_yuv and frame.colorspace == _UNSPECIFIED:
        matrix = _assumed_matrix(frame.height, frame.width)
        options["src_colorspace"] = Colorspace[_MATRIX_NAMES[matrix]]
    if is_yuv:
        options["interpolation"] = _EXACT | (_BILINEAR if layout == "rgb24" else _BICUBIC)
    converted = reformatter.reformat(frame, format=layout, **options)
    picture = converted.to_ndarray()
    if is_yuv and layout != "rgb24" and frame.color_range != _FULL_RANGE:
        # FFmpeg puts white at 255 × 256, and not at 255 × 257.
        return picture + np.minimum(picture >> 8, ~picture)
    # Without a conversion this is the decoder's own memory, which later frames refer to.
    return picture.copy() if converted is frame else picture


class Colours(NamedTuple):
    """What a video's numbers mean."""

    matrix: int
    primaries: int = _BT709
    transfer: int = _BT709

    @classmethod
    def like(cls, source: Any, rows: int, columns: int) -> "Colours":
        """Those of a video stream. Without one, what players assume if they ignore the tags."""
        assumed = _assumed_matrix(rows, columns)
        if source is None:
            return cls(assumed)
        tags = source.codec_context
        # Reading leaves the primaries and the transfer curve as they are.
        kept = (tags.color_primaries, tags.color_trc)
        return cls(
            tags.colorspace if tags.colorspace in _FILTER_NAMES else assumed,
            *(_BT709 if code in (0, _UNSPECIFIED) else code for code in kept),
        )

    def tag(self, encoder: Any) -> None:
        encoder.colorspace, encoder.color_primaries, encoder.color_trc = self
        encoder.color_range = _LIMITED_RANGE


def value_range(
    dtype: np.dtype, frames: Iterable[np.ndarray], *, from_video: bool
) -> tuple[float, float]:
    """The values for black and white. The frames are read only if the type does not tell."""
    if dtype == np.uint8 or (from_video and dtype == np.uint16):
        return 0, np.iinfo(dtype).max
    low, high = np.inf, -np.inf
    for frame in frames:
        shown = frame[..., :3] if frame.ndim == 3 else frame
        if (finite := shown[np.isfinite(shown)]).size:
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
        # Colour from 0 to 1 is already a picture, and stretching would change it.
        if frame.ndim == 3 and dtype.kind == "f" and 0 <= low <= high <= 1:
            low, high = 0, 1
    if low < high:
        return low, high
    return (min(low, 0), max(high, 0)) if low == high != 0 else (0, 1)


class Converter:
    """Turns (Y, X) or (Y, X, S) pictures into frames for the encoder, on one thread."""

    def __init__(self, colours: Colours, limits: tuple[float, float]) -> None:
        self.colours = colours
        self._limits = check_limits(limits)
        self._graph: Any = None

    def __call__(self, picture: np.ndarray) -> Any:
        import av

        rgb = as_bytes(picture[..., :3] if picture.ndim == 3 else picture[..., None], self._limits)
        if picture.shape[2:] == (4,):
            opaque = np.iinfo(picture.dtype).max if picture.dtype.kind in "iu" else 1
            alpha = np.nan_to_num(picture[..., 3:] / opaque).clip(0, 1)
            rgb = np.rint(rgb * alpha).astype(np.uint8)
        if rgb.shape[2] == 1:
            rgb = rgb.repeat(3, axis=2)
        if rgb.shape[0] % 2 or rgb.shape[1] % 2:
            rgb = np.pad(rgb, [(0, rgb.shape[0] % 2), (0, rgb.shape[1] % 2), (0, 0)], "edge")
        frame = av.VideoFrame.from_numpy_buffer(np.ascontiguousarray(rgb), "rgb24")
        self._graph = self._graph or self._to_yuv(frame)
        self._graph.push(frame)
        return self._graph.pull()

    def _to_yuv(self, frame: Any) -> Any:
        """Only a filter can put the colour samples on the even columns, where H.264 has them."""
        import av

        graph, matrix = av.filter.Graph(), _FILTER_NAMES[self.colours.matrix]
        size = {"width": frame.width, "height": frame.height, "format": frame.format}
        graph.link_nodes(
            graph.add_buffer(**size, time_base=Fraction(1)),
            graph.add(
                "scale",
                f"flags=bilinear:out_chroma_loc=left:out_color_matrix={matrix}:out_range=tv",
            ),
            graph.add("format", "yuv420p"),
            graph.add("buffersink"),
        ).configure()
        return graph


def check_limits(limits: tuple[float, float]) -> tuple[float, float]:
    pair = np.asarray(limits)
    is_pair = pair.shape == (2,) and pair.dtype.kind in "iuf" and np.isfinite(pair).all()
    if not is_pair or pair[0] >= pair[1]:
        raise ValueError(f"limits must be two rising numbers, black and white, not {limits!r}.")
    return float(pair[0]), float(pair[1])


def as_bytes(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    if values.dtype == np.uint8 and limits == (0, 255):
        return values
    black, white = limits
    shares = (values.astype(np.float64) - black) / (white - black)
    return np.rint(np.nan_to_num(shares.clip(0, 1)) * 255).astype(np.uint8)
