"""Which packet of a video holds which frame.

Timestamps may be repeated or missing, and a header's frame count may be wrong, so the packets are
listed once, without decoding them. A packet then goes to the decoder with its place in that list
as its timestamp, and every decoded frame says which packet it came from.
"""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.stacks.source import damaged, gone

NOT_SHOWN = -1
_NO_TIME = np.iinfo(np.int64).min
_PROBED_FRAMES = 6
_MISSING_SECONDS = 0.5
#: A clock that may jump has done so if it runs backwards, or skips so many seconds and frames.
JUMP = 10
_PACKET = np.dtype(
    [("pts", "i8"), ("dts", "i8"), ("size", "i4")]
    + [(flag, "?") for flag in ("key", "hidden", "palette", "corrupt")]
    # What is added to the timestamps, so that they run on where the stream's clock jumps.
    + [("offset", "i8")]
)


@dataclass(frozen=True, eq=False)
class VideoIndex:
    path: Path
    packets: np.ndarray  # of _PACKET, in the file's order
    first_frames: np.ndarray  # for each packet, the first frame that has its timestamp
    entry_packets: np.ndarray  # the packets at which decoding can begin
    entry_frames: np.ndarray  # and their frames
    times: np.ndarray
    #: For each stretch between the clock's jumps, its timestamps' lead over `times`, in seconds.
    origins: tuple[float, ...]
    #: Set where the container tells a decoder all else that it needs.
    reorder_depth: int | None = None

    def decode(self, entry: int) -> Iterator[tuple[int, Any]]:
        """Yield (frame number, frame) from entry point number `entry` to the end.

        Yield nothing if its key frame only begins a gradual refresh, and so is not exact.
        """
        from av.video.frame import PictureType

        number = NOT_SHOWN
        start = int(self.entry_packets[entry])
        for frame in _decode(self.path, self.packets, start, self.reorder_depth):
            first = int(self.first_frames[frame.pts])
            # In an open group, frames shown before the key frame lack their references.
            if first >= self.entry_frames[entry]:
                if entry and number == NOT_SHOWN:
                    predicted = frame.pict_type in (PictureType.P, PictureType.B)
                    if predicted or frame.pts != start:
                        return
                repeated = first <= number < len(self.times) - 1 and (
                    self.times[number + 1] == self.times[first]
                )
                number = number + 1 if repeated else first
                if not frame.is_corrupt:
                    yield number, frame


def open_video_stream(path: Path, reorder_depth: int | None = None) -> tuple[Any, Any]:
    """Return the container and its main video stream.

    FFmpeg decodes some frames to learn how far they are reordered, unless that is given.
    """
    import av

    # A playlist must not lead anywhere but to local files.
    options = {"protocol_whitelist": "file"}
    if reorder_depth is not None:
        options |= {"skip_frame": "all", "probesize": "32"}
    # Before av 19, a tag that is not UTF-8 is an error unless it is ignored.
    lenient: Any = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        container = av.open(str(path.absolute()), options=options, **lenient)
    except av.FFmpegError as error:
        if not path.exists():
            raise gone(path) from None
        raise OSError(
            f"Cannot read {path}: it is not a TIFF file or a video, or it is damaged or cut short "
            f"({error.strerror}). Copy or export it again."
        ) from error
    stream: Any = container.streams.best("video")
    # FFmpeg offers to render a text file as a video.
    if stream is None or stream.codec_context is None or container.format.name == "tty":
        container.close()
        raise OSError(f"Cannot read {path}: it holds no video. Give a TIFF file or a video.")
    if reorder_depth is not None:
        stream.codec_context.reorder_depth = reorder_depth
    return container, stream


def index_video(path: Path, container: Any, stream: Any) -> VideoIndex:
    index = _index(path, container, stream)
    if len(index.entry_frames) > 1 and next(index.decode(1), None) is None:
        return replace(
            index, entry_packets=index.entry_packets[:1], entry_frames=index.entry_frames[:1]
        )
    return index


def _index(path: Path, container: Any, stream: Any) -> VideoIndex:
    packets = _list_packets(container, stream, path)
    tick = float(stream.time_base)
    interval = 1 / float(stream.average_rate or stream.guessed_rate or 25)
    reorders, codec = stream.codec_context.has_b_frames, stream.codec_context.name
    described = codec in ("h264", "hevc") and "mp4" in container.format.name
    depth = stream.codec_context.reorder_depth if described else None
    keys = np.flatnonzero(packets["key"])
    if not len(keys):
        raise damaged(path, "it has no key frame")
    if packets["palette"][1:].any():
        keys = keys[:1]  # A palette that changes can be followed only from the start.
    pts = _running(packets)
    # Some containers store the order of decoding in place of the time of display, and VP8 has
    # packets that show nothing.
    timed = (pts != _NO_TIME).all() and not (reorders and (np.diff(pts) >= 0).all())
    if timed and codec != "vp8":
        index = replace(_index_by_time(path, packets, keys, tick), reorder_depth=depth)
        probed = [number for number, _ in islice(index.decode(0), _PROBED_FRAMES)]
        if probed == list(range(min(_PROBED_FRAMES, len(index.times)))):
            return index
    return _index_by_decoding(path, packets, keys, tick, interval)


def _index_by_time(path: Path, packets: np.ndarray, keys: np.ndarray, tick: float) -> VideoIndex:
    pts = _running(packets)
    shown = ~packets["hidden"] & (np.arange(len(pts)) >= keys[0]) & (pts >= pts[keys[0]])
    stamps = np.sort(pts[shown])
    first = np.searchsorted(stamps, pts)
    # A key frame that shares its timestamp cannot be told from its twin after a seek.
    distinct = np.searchsorted(stamps, pts, side="right") - first == 1
    entries = _rising(keys[0], keys[(distinct & shown)[keys]], first)
    times, origins = (stamps - stamps[:1]) * tick, _origins(packets, stamps, tick)
    return VideoIndex(path, packets, np.where(shown, first, NOT_SHOWN), *entries, times, origins)


def _index_by_decoding(
    path: Path, packets: np.ndarray, keys: np.ndarray, tick: float, interval: float
) -> VideoIndex:
    order = [frame.pts for frame in _decode(path, packets, int(keys[0]))]
    if not order or len(set(order)) < len(order):
        raise damaged(path, "its frames cannot be decoded")
    first = np.full(len(packets), NOT_SHOWN)
    first[order] = np.arange(len(order))
    stamps = np.sort(_running(packets)[order])
    regular = stamps[0] == _NO_TIME or (np.diff(stamps) == 0).any()
    times = np.arange(len(order)) * interval if regular else (stamps - stamps[0]) * tick
    origins = _origins(packets, stamps, tick)
    # Where only some frames have a timestamp, the first of those tells when the first was shown.
    if stamps[0] == _NO_TIME and len(timed := np.flatnonzero(packets["pts"][order] != _NO_TIME)):
        origins = tuple(x - times[timed[0]] for x in _origins(packets, stamps[-len(timed) :], tick))
    return VideoIndex(path, packets, first, *_rising(keys[0], keys, first), times, origins)


def _running(packets: np.ndarray) -> np.ndarray:
    return np.where(packets["pts"] == _NO_TIME, _NO_TIME, packets["pts"] + packets["offset"])


def _origins(packets: np.ndarray, stamps: np.ndarray, tick: float) -> tuple[float, ...]:
    first = int(stamps[0]) if len(stamps) and stamps[0] != _NO_TIME else 0
    return tuple((first - offset) * tick for offset, _ in groupby(packets["offset"].tolist()))


def _mend_clock(packets: np.ndarray, tick: float) -> None:
    """Set the offsets. An MPEG stream's clock may jump where recordings were joined."""
    decoded = np.where(packets["dts"] == _NO_TIME, packets["pts"], packets["dts"])
    timed = np.flatnonzero(decoded != _NO_TIME)
    steps = np.diff(decoded[timed]) / np.diff(timed)
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    starts = timed[1:][(steps < 0) | (steps > JUMP * max(1 / tick, usual))]
    for start, stop in pairwise([*starts.tolist(), len(packets)]):
        before, after = (x[x != _NO_TIME] for x in np.split(_running(packets[:stop]), [start]))
        if len(before) and len(after):
            packets["offset"][start:stop] = before.max() + round(usual) - after.min()
        # The transport packets' counter jumps too, which FFmpeg takes for a loss.
        packets["corrupt"][max(start - 2, 0) : start + 1] = False


def _rising(start: int, keys: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`start` and those later key packets whose frames come ever later, and these frames."""
    entries, frames = [start], [0]
    for key in keys[keys > start]:
        if first[key] > frames[-1]:
            entries.append(key)
            frames.append(first[key])
    return np.array(entries), np.array(frames)


def _list_packets(container: Any, stream: Any, path: Path) -> np.ndarray:
    import av

    file_size = path.stat().st_size
    if any(entry.pos + entry.size > file_size for entry in stream.index_entries):
        raise damaged(path, "it ends before its last frame")
    rows: list[tuple] = []
    end = 0.0
    try:
        for packet in container.demux():
            if packet.pts is not None:
                end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
            if packet.size and packet.stream.index == stream.index:
                pts, dts = (_NO_TIME if t is None else t for t in (packet.pts, packet.dts))
                flags = packet.is_keyframe, packet.is_discard, packet.has_sidedata("palette")
                rows.append((pts, dts, packet.size, *flags, packet.is_corrupt, 0))
    except av.FFmpegError as error:
        raise damaged(path, str(error.strerror)) from error
    # These containers keep their index at the end, so only the header tells that a part is gone.
    if container.format.name.startswith("matroska"):
        promised = (container.duration or 0) / av.time_base
    else:
        promised = float(stream.frames * stream.time_base) if container.format.name == "avi" else 0
    if rows and rows[-1][1] != _NO_TIME:
        end = max(end, float(rows[-1][1] * stream.time_base))
    interval = end / max(len(rows), 1)
    is_cut = promised > 0 and _has_lost_its_end(path)
    if promised - end > (interval / 2 if is_cut else max(_MISSING_SECONDS, 2 * interval)):
        raise damaged(path, f"it holds {end:.2f} of {promised:.2f} seconds")
    packets = np.array(rows, dtype=_PACKET)
    if container.format.flags & av.format.Flags.ts_discont.value:
        _mend_clock(packets, float(stream.time_base))
    if packets["corrupt"].any():
        raise damaged(path, f"packet {packets['corrupt'].argmax()} is incomplete")
    return packets


def _has_lost_its_end(path: Path) -> bool:
    """Whether an AVI or Matroska file is shorter than it says, or ends in zeros, not an index."""
    with path.open("rb") as file:
        start, size = file.read(128), file.seek(0, os.SEEK_END)
        file.seek(max(size - 64, 0))
        if not any(file.read()):
            return True
    if start.startswith(b"RIFF"):
        return size < 8 + int.from_bytes(start[4:8], "little")
    # A segment's length follows its ID, in as many bytes as it has leading zeros and one more.
    header, _, rest = start.partition(b"\x18\x53\x80\x67")
    width = 9 - rest[0].bit_length() if rest else 0
    return size < len(header) + 4 + width + int.from_bytes(rest[:width]) % 2 ** (7 * width)


def _decode(
    path: Path, packets: np.ndarray, start: int, reorder_depth: int | None = None
) -> Iterator[Any]:
    """Yield the frames from packet `start` on, each with its packet's number as `pts`."""
    import av

    container, stream = open_video_stream(path, reorder_depth)
    try:
        # A palette, as in ImageJ's AVI files, comes once, with the first packet.
        palette = None
        if start and packets["palette"][0]:
            palette = next(_with_data(container.demux(stream))).get_sidedata("palette")
        following = _seek(container, stream, packets, start) if start else None
        if following is None:
            if start:
                container.close()
                container, stream = open_video_stream(path)
            following = islice(_with_data(container.demux(stream)), start, None)
        stream.codec_context.thread_type = "AUTO"
        for number, packet in zip(range(start, len(packets)), following, strict=False):
            if packet.size != packets["size"][number]:
                raise OSError(f"{path} has changed since it was opened. Open it again.")
            packet.pts = number
            if palette is not None and number == start:
                packet.set_sidedata(palette)
            yield from _tagged(stream.decode(packet), path)
        yield from _tagged(stream.decode(None), path)
    except av.FFmpegError as error:
        raise damaged(path, str(error.strerror)) from error
    finally:
        container.close()


def _tagged(frames: list, path: Path) -> list:
    if any(frame.pts is None for frame in frames):
        raise OSError(f"Cannot number the frames of {path} exactly. Convert it to MP4 first.")
    return frames


def _with_data(packets: Iterable[Any]) -> Iterator[Any]:
    return (packet for packet in packets if packet.size)


def _seek(container: Any, stream: Any, packets: np.ndarray, start: int) -> Iterator[Any] | None:
    """Return the packets from number `start` on, or None if a seek does not find it for sure."""
    import av

    pts, dts, size, *_ = packets[start].tolist()
    if pts == _NO_TIME or np.count_nonzero(packets["pts"] == pts) > 1:
        return None
    try:
        container.seek(pts if dts == _NO_TIME else min(pts, dts), stream=stream)
        following = _with_data(container.demux(stream))
        for packet in following:
            if packet.pts == pts and packet.size == size:
                return chain([packet], following)
            if packet.is_keyframe and packet.pts is not None and packet.pts > pts:
                break
    except av.FFmpegError:
        pass
    return None
