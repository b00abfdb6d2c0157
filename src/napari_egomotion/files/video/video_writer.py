"""Writing pictures as an MP4 file that plays like the video they came from."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.choices import check_choice, is_number
from napari_egomotion.files.export import Export
from napari_egomotion.files.video.video_index import VideoIndex, index_video, open_video_stream
from napari_egomotion.files.video.video_pixels import Colours, Converter, value_range
from napari_egomotion.files.video.video_reader import VideoSource
from napari_egomotion.files.video.video_sound import Sound
from napari_egomotion.files.video.video_timing import Timing, frame_timing
from napari_egomotion.stacks.stack import Stack

#: x264's constant rate factor for each quality. "medium" is x264's own default.
QUALITIES = {"low": 28, "medium": 23, "high": 18, "best": 12}
_BATCH_BYTES = 64 * 2**20
_BATCH_FRAMES = 32


def write_video(
    scratch: Path,
    export: Export,
    *,
    quality: str | None,
    fps: float | None,
    limits: tuple[float, float] | None,
) -> None:
    """Write H.264, a few frames at a time, with the timing and the sound of `export.like`.

    The pictures are stored upright. An odd width or height grows by a repeated column or row,
    because most players need even ones.

    `save` has checked the destination, and that the data has the axes and the length of
    `like`. Without `limits`, 8-bit data and video keep their values, and others span their range.
    """
    import av

    path, like = export.path, export.like
    assert like is not None
    quality = "high" if quality is None else quality
    check_choice("quality", quality, QUALITIES)
    if fps is not None and not is_number(fps, 0.01, 1000):
        raise ValueError(f"fps must be from 0.01 to 1000 frames a second, not {fps!r}.")
    frames = _as_frames(path, export.levels[0], like)
    report = export.progress or (lambda done, total: None)
    with ExitStack() as held:
        scratch.touch()  # FFmpeg would find out only after the first frames.
        container = source = None
        if export.clip:
            container, source = open_video_stream(export.clip)
            held.enter_context(container)
        timing = frame_timing(like, source, fps)
        if limits is None:
            batches = _batches(frames, np.asarray, lambda done: report(0, len(frames)))
            limits = value_range(frames.dtype, batches, from_video=source is not None)
        convert = Converter(Colours.like(source, *frames.shape[1:3]), limits)
        # Absolute, or FFmpeg takes what comes before a colon for a protocol.
        name = str(scratch.absolute())
        try:
            output = held.enter_context(
                av.open(name, "w", format="mp4", options={"movflags": "+faststart"})
            )
            stream = _add_picture_stream(output, frames.shape[1:3], like, timing, quality)
            convert.colours.tag(stream.codec_context)
            sound = None
            if export.clip and container and container.streams.audio and fps is None:
                sound = Sound(output, container, like, _index_of(like, export.clip))
            batches = _batches(frames, convert, lambda done: report(done, len(frames)))
            _encode(output, stream, held.enter_context(closing(batches)), timing, sound)
            output.close()
        except av.FFmpegError as error:
            raise OSError(f"Cannot write {path}: {error.strerror}.") from error


def _index_of(like: Stack, clip: Path) -> VideoIndex:
    if isinstance(like._source, VideoSource):
        return like._source.index
    container, stream = open_video_stream(clip)
    with container:
        return index_video(clip, container, stream)


def _as_frames(path: Path, data: Any, like: Stack) -> Any:
    """The data as (T, Y, X) or (T, Y, X, S), still lazy."""
    sizes = dict(zip(like.axes, data.shape, strict=True))
    kept = [axis for axis in like.axes if axis in "TYX" or sizes[axis] != 1]
    if {"Z", "C"} & set(kept) or sizes.get("S", 1) not in (1, 3, 4):
        raise ValueError(
            f"Cannot write {path}: a video holds one grey or colour picture a frame, and this is "
            f"{like.axes} {data.shape}. Choose one channel and slice, or write a TIFF file."
        )
    data = data[tuple(slice(None) if axis in kept else 0 for axis in like.axes)]
    order = [kept.index(axis) for axis in "TYXS" if axis in kept]
    return data if order == sorted(order) else data.transpose(order)


def _batches(
    frames: Any, prepare: Callable[[np.ndarray], Any], report: Callable[[int], None]
) -> Any:
    """Yield each frame, prepared, in order. The next few are computed meanwhile."""
    step = int(np.clip(_BATCH_BYTES * len(frames) // frames.nbytes, 1, _BATCH_FRAMES))

    def compute(start: int) -> list[Any]:
        return [prepare(frame) for frame in np.asarray(frames[start : start + step])]

    report(0)
    with ThreadPoolExecutor(1) as worker:
        coming = worker.submit(compute, 0)
        for start in range(0, len(frames), step):
            batch = coming.result()
            if start + step < len(frames):
                coming = worker.submit(compute, start + step)
            for done, frame in enumerate(batch, start + 1):
                yield frame
                report(done)


def _add_picture_stream(
    output: Any, shape: tuple[int, int], like: Stack, timing: Timing, quality: str
) -> Any:
    stream = output.add_stream("libx264", timing.rate, {"crf": str(QUALITIES[quality])})
    stream.codec_context.height, stream.codec_context.width = (side + side % 2 for side in shape)
    stream.codec_context.pix_fmt = "yuv420p"
    stream.time_base = stream.codec_context.time_base = timing.tick
    stream.codec_context.thread_type = "FRAME"
    height, width = like.pixel_size or (1, 1)
    stream.codec_context.sample_aspect_ratio = Fraction(width / height).limit_denominator(1000)
    return stream


def _encode(
    output: Any, stream: Any, frames: Iterator[Any], timing: Timing, sound: Sound | None
) -> None:
    stamps = timing.stamps.tolist()
    durations = dict(zip(stamps, np.diff(stamps).tolist(), strict=False))

    def store(frame: Any) -> None:
        for packet in stream.encode(frame):
            packet.duration = durations[packet.pts]
            if sound:
                sound.write_until(float(packet.pts * timing.tick))
            output.mux(packet)

    for frame, stamp in zip(frames, stamps, strict=False):
        frame.pts, frame.time_base = stamp, timing.tick
        store(frame)
    store(None)
    if sound:
        sound.finish(float(stamps[-1] * timing.tick))
