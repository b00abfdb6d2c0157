"""Writing pictures as an MP4 file that plays like the video they came from."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_egomotion.choices import check_choice, is_number
from napari_egomotion.files.export import Export
from napari_egomotion.files.video.video_index import VideoIndex, index_video, open_video_stream
from napari_egomotion.files.video.video_pixels import Colours, Converter, value_range
from napari_egomotion.files.video.video_reader import VideoSource
from napari_egomotion.files.video.video_sound import Sound
from napari_egomotion.stacks.stack import Stack, stack_label

#: x264's constant rate factor for each quality. "medium" is x264's own default.
QUALITIES = {"low": 28, "medium": 23, "high": 18, "best": 12}
_BATCH_BYTES = 64 * 2**20
_BATCH_FRAMES = 32
_DEFAULT_FPS = 25
#: In seconds. A stack that is no video plays in real time only if its frames are this far apart.
_WATCHABLE = (1 / 240, 1.0)
_TICKS_A_SECOND = 90_000


class _Timing(NamedTuple):
    """`stamps` count `tick`s of a second and always rise. The last one ends the last frame."""

    stamps: np.ndarray
    tick: Fraction
    rate: Fraction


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
        timing = _frame_timing(like, source, fps)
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
    output: Any, shape: tuple[int, int], like: Stack, timing: _Timing, quality: str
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
    output: Any, stream: Any, frames: Iterator[Any], timing: _Timing, sound: Sound | None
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


def _frame_timing(like: Stack, source: Any, fps: float | None) -> _Timing:
    """The timing of `like`, whose video stream is `source`, or None if it is no video."""
    count = len(like)
    if fps is not None or like.times is None or count < 2:
        return _steady(count, fps or _DEFAULT_FPS)
    times = np.asarray(like.times, dtype=np.float64)
    if times.shape != (count,) or not np.isfinite(times).all():
        raise ValueError(
            f"The times of {stack_label(like)} do not fit its {count} frames. Pass fps."
        )
    times = np.maximum.accumulate(times - times[0])
    interval = times[-1] / (count - 1)
    if not interval or (source is None and not _WATCHABLE[0] <= interval <= _WATCHABLE[1]):
        return _steady(count, _DEFAULT_FPS)
    if np.allclose(np.diff(times), interval, rtol=1e-6, atol=0):
        return _steady(count, 1 / interval)

    # Frames that share a time are spread out until the next one.
    distinct, firsts = np.unique(times, return_index=True)
    end = distinct[-1] + (count - firsts[-1]) * np.median(np.diff(distinct) / np.diff(firsts))
    order = np.arange(count + 1)
    times = np.interp(order, [*firsts, count], [*distinct, end])
    # A multiple of the source's clock holds its times exactly.
    clock = 1 if source is None else source.time_base.denominator
    ticks = clock * math.ceil(_TICKS_A_SECOND / clock) if clock <= 10**6 else _TICKS_A_SECOND
    stamps = np.maximum.accumulate(np.rint(times * ticks).astype(np.int64) - order) + order
    return _Timing(stamps, Fraction(1, ticks), _rate(1 / interval))


def _steady(count: int, fps: float) -> _Timing:
    return _Timing(np.arange(count + 1), 1 / _rate(fps), _rate(fps))


def _rate(fps: float) -> Fraction:
    return Fraction(float(fps)).limit_denominator(1001 if fps >= 1 else 100_000)
