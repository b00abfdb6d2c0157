"""Video files, with exact frames in any order."""

import threading
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.orientation import Orientation
from napari_egomotion.files.video.flight_log import flight_fields
from napari_egomotion.files.video.video_index import VideoIndex, index_video, open_video_stream
from napari_egomotion.files.video.video_pixels import decoded_picture
from napari_egomotion.stacks.axes import resolve_axes
from napari_egomotion.stacks.source import FrameSource, check_frame_size, damaged
from napari_egomotion.stacks.stack import Stack

_CACHE_BYTES = 192 * 2**20
_MAX_IDLE_DECODERS = 4
# Threads ask for neighbouring frames slightly out of order.
_NEARBY_FRAMES = 8


def open_video(path: Path, axes: str | None) -> Stack:
    container, stream = open_video_stream(path)
    with container:
        check_frame_size(stream.codec_context.height, stream.codec_context.width, str(path))
        aspect = float(stream.sample_aspect_ratio or 1)
        index = index_video(path, container, stream)
    source = VideoSource(index)
    data, natural, is_film = source.to_dask(), "TYXS"[: len(source.shape)], source.shape[0] > 1
    if not is_film:
        data, natural = data[0], natural[1:]
    if resolve_axes(data.shape, str(path), axes, natural) != natural:
        raise ValueError(f"The axes of the video {path} are {natural}: leave out axes={axes!r}.")
    return Stack(
        data,
        natural,
        pixel_size=None if aspect == 1 else source.orientation.upright_pair(1.0, aspect),
        times=index.times if is_film else None,
        path=path,
        _source=source if is_film else None,
        **flight_fields(path, index.times if is_film else None),
    )


class _Decoder:
    """One pass through the video. It has given `position - 1`, and is to go on to `goal - 1`."""

    def __init__(self, index: VideoIndex, entry: int) -> None:
        self.frames: Iterator[tuple[int, Any]] = index.decode(entry)
        self.position = self.goal = int(index.entry_frames[entry])
        self.busy = False


class VideoSource(FrameSource):
    """Keeps a decoder for each run of frames being read, and the frames passed on the way."""

    def __init__(self, index: VideoIndex) -> None:
        self.index = index
        self._reset()
        first = self._frame(0)
        self.close()
        matrix = first.side_data.get("DISPLAYMATRIX")
        self.orientation = Orientation()
        if matrix is not None:
            values = np.frombuffer(bytes(matrix), np.int32).reshape(3, 3)
            self.orientation = Orientation.from_display_matrix(values)
        deep = first.format.components[0].bits > 8
        grey = first.format.name.startswith(("gray", "mono", "ya"))
        self._format = ("gray16le", "rgb48le")[not grey] if deep else ("gray", "rgb24")[not grey]
        self._stored_size = (first.height, first.width)
        self.dtype = np.dtype(np.uint16 if deep else np.uint8)
        size = self.orientation.upright_pair(*self._stored_size)
        self.shape = (len(index.times), *size) + (() if grey else (3,))

    def _reset(self) -> None:
        self._changed = threading.Condition()
        self._decoders: list[_Decoder] = []
        self._cache: dict[int, Any] = {}
        self._served: deque[int] = deque()
        self._local = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        transient = ("_changed", "_decoders", "_cache", "_served", "_local")
        return {name: value for name, value in vars(self).items() if name not in transient}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reset()

    @property
    def entry_points(self) -> list[int] | None:
        frames = self.index.entry_frames
        return None if len(frames) == self.shape[0] else frames.tolist()

    def read(self, t: int) -> np.ndarray:
        from av.video.reformatter import VideoReformatter

        frame = self._sized_frame(t)
        if not hasattr(self._local, "reformatter"):
            self._local.reformatter = VideoReformatter()
        return self.orientation.apply(decoded_picture(frame, self._format, self._local.reformatter))

    def read_grey(self, t: int) -> np.ndarray | None:
        frame = self._sized_frame(t)
        layout = frame.format
        planar = layout.name.startswith(("yuv", "nv")) and layout.is_planar
        if not planar or layout.is_big_endian:
            return None
        plane = frame.planes[0]
        dtype = np.dtype("<u2" if layout.components[0].bits > 8 else "u1")
        strides = (plane.line_size, dtype.itemsize)
        luma = np.ndarray(self._stored_size, dtype, buffer=plane, strides=strides)
        # This is the decoder's own memory, which later frames refer to.
        luma.flags.writeable = False
        return self.orientation.apply(luma)

    def close(self) -> None:
        with self._changed:
            # Dropping a decoder closes its file, as soon as no thread is using it.
            self._decoders.clear()
            self._cache.clear()
            self._served.clear()

    def _sized_frame(self, t: int) -> Any:
        frame = self._frame(range(self.shape[0])[t])
        if (frame.height, frame.width) != self._stored_size:
            raise ValueError(
                f"The frame size of {self.index.path} changes: frame {t} is {frame.width} × "
                f"{frame.height}. Cut the video there, or export it at one size."
            )
        return frame

    def _frame(self, t: int) -> Any:
        entry = int(np.searchsorted(self.index.entry_frames, t, side="right")) - 1
        with self._changed:
            while True:
                if t in self._cache:
                    return self._serve(t, self._cache[t])
                decoder = self._nearest_decoder(t, entry)
                if decoder is None or not decoder.busy:
                    break
                self._changed.wait()
            decoder = self._claim(decoder or _Decoder(self.index, entry), t)
        frame = self._advance(decoder, t)
        if frame is None and entry > 0:
            # The key frame was a false one.
            with self._changed:
                decoder = self._claim(_Decoder(self.index, 0), t)
            frame = self._advance(decoder, t)
        if frame is None:
            raise damaged(self.index.path, f"frame {t} cannot be decoded")
        return frame

    def _nearest_decoder(self, t: int, entry: int) -> _Decoder | None:
        """Return the decoder that reaches `t` soonest, unless a new one would be quicker."""
        earliest = min(self.index.entry_frames[entry], t - _NEARBY_FRAMES)
        useful = [d for d in self._decoders if d.position <= t and d.goal >= earliest]
        return max(useful, key=lambda decoder: decoder.position, default=None)

    def _claim(self, decoder: _Decoder, t: int) -> _Decoder:
        decoder.busy, decoder.goal = True, t + 1
        others = [other for other in self._decoders if other is not decoder]
        stale = [other for other in others if not other.busy][:-_MAX_IDLE_DECODERS]
        self._decoders = [other for other in others if other not in stale] + [decoder]
        return decoder

    def _advance(self, decoder: _Decoder, t: int) -> Any:
        """Decode up to frame `t` and return it, or None if the decoder does not give it."""
        found = None
        try:
            for number, frame in decoder.frames:
                with self._changed:
                    decoder.position = number + 1
                    self._remember(number, frame)
                    if number == t:
                        found = self._serve(t, frame)
                    self._changed.notify_all()
                if number >= t:
                    break
        finally:
            with self._changed:
                decoder.busy = False
                finished = found is None or decoder.position >= len(self.index.times)
                if finished and decoder in self._decoders:
                    self._decoders.remove(decoder)
                self._changed.notify_all()
        return found

    def _remember(self, number: int, frame: Any) -> None:
        self._cache.pop(number, None)
        self._cache[number] = frame
        room = max(2, _CACHE_BYTES // sum(plane.buffer_size for plane in frame.planes))
        while len(self._cache) > room:
            del self._cache[next(iter(self._cache))]

    def _serve(self, t: int, frame: Any) -> Any:
        """Forget frames soon after their use, so that reading in order holds only a few."""
        if t not in self._served:
            self._served.append(t)
        if len(self._served) > _NEARBY_FRAMES:
            self._cache.pop(self._served.popleft(), None)
        return frame
