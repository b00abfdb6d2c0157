"""Carrying a video's sound over to a new MP4 file."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

from napari_egomotion.files.video.video_index import JUMP, VideoIndex
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.taking import Taken

#: What MP4 holds and players know. Other sound becomes AAC.
_COPIED = ("aac", "mp3", "ac3", "eac3", "alac", "opus", "flac")
#: MP4 has no place for MPEG 2.5, which is MP3 at lower rates.
_LOWEST_MP3_RATE = 16000
#: Others become 48 kHz. At low rates, the encoder of av 19 can loop for ever.
_AAC_RATES = (32000, 44100, 48000, 88200, 96000)
_AAC_LAYOUTS = {1: "mono", 2: "stereo", 6: "5.1", 8: "7.1"}
_AAC_BITS_A_CHANNEL = 96_000
#: Seconds of sound kept from before the first picture, unheard, for the decoder to warm up on.
_LEAD_IN = 0.25


class Sound:
    """Every sound track of `source`, written piece by piece between the pictures."""

    def __init__(self, output: Any, source: Any, like: Stack, index: VideoIndex) -> None:
        self._output = output
        # A stack that no longer reads straight from its file may be a part of the video.
        self._whole = not isinstance(like._source, Taken | None)
        skipped = 0.0 if like.times is None else float(like.times[0])
        starts = [Fraction(origin + skipped) for origin in index.origins]
        # Without a decoder, nothing is known of a track. Phones add such ones beside the usual.
        tracks = [track for track in source.streams.audio if track.codec_context is not None]
        self._tracks = {track.index: _Track(output, track, starts) for track in tracks}
        self._packets: Iterator[Any] = source.demux(tracks) if tracks else iter(())
        self._reached = -float("inf")

    def write_until(self, seconds: float) -> None:
        while self._reached < seconds and (packet := next(self._packets, None)) is not None:
            track = self._tracks[packet.stream.index]
            for ready in track.convert(packet):
                self._reached = float(ready.pts * ready.time_base)
                if self._reached >= -_LEAD_IN:
                    self._output.mux(ready)

    def finish(self, end: float) -> None:
        self.write_until(float("inf") if self._whole else end)
        for track in self._tracks.values():
            self._output.mux(track.flush())


class _Track:
    def __init__(self, output: Any, source: Any, starts: list[Fraction]) -> None:
        """`starts` has the first picture's time, for each stretch between the clock's jumps."""
        self._starts, self._last = starts.copy(), Fraction(0)
        #: The end of the last piece that was kept, in seconds.
        self._end: Fraction | None = None
        self._resumes: Fraction | float = -float("inf")
        self._next: int | None = None
        sound = source.codec_context
        # Bare AAC, as in transport streams, is given its header by the muxer.
        codec = sound.codec.canonical_name
        self._copied = codec in _COPIED and (
            codec != "mp3" or sound.sample_rate >= _LOWEST_MP3_RATE
        )
        if self._copied:
            self._stream = output.add_stream_from_template(source, opaque=True)
        else:
            rate = sound.sample_rate if sound.sample_rate in _AAC_RATES else 48000
            layout = _AAC_LAYOUTS.get(sound.channels, "stereo")
            self._stream = output.add_stream("aac", rate, layout=layout)
            encoder = self._stream.codec_context
            encoder.bit_rate = _AAC_BITS_A_CHANNEL * encoder.channels
        if "language" in source.metadata:
            self._stream.metadata["language"] = source.metadata["language"]

    def convert(self, packet: Any) -> list[Any]:
        """The packets to store for one that was read, timed from the first picture."""
        if self._copied:
            if not packet.size or self._overlaps(packet):
                return []
            packet.pts = packet.dts = self._stamp(packet, 1)
            packet.stream = self._stream
            return [packet]
        ready = []
        for frame in [] if self._overlaps(packet) else packet.decode():
            tick = Fraction(1, frame.sample_rate)
            frame.pts, frame.time_base = self._stamp(frame, frame.samples, tick), tick
            ready += self._stream.encode(frame)
        return ready

    def flush(self) -> list[Any]:
        return [] if self._copied else self._stream.encode(None)

    def _overlaps(self, packet: Any) -> bool:
        """Follow the clock's jumps. After one, sound that began before its pictures is dropped."""
        if packet.pts is None:
            return False
        time, length = (x * packet.time_base for x in (packet.pts, packet.duration or 0))
        if self._end is not None and len(self._starts) > 1 and not 0 <= time - self._last <= JUMP:
            del self._starts[0]
            self._resumes = self._end
        self._last, begins = time, time - self._starts[0]
        if begins + length / 2 < self._resumes:
            return True
        self._end = begins + length
        return False

    def _stamp(self, piece: Any, length: int, tick: Fraction | None = None) -> int:
        """A time in `tick`s that leaves the previous piece its `length`, as MP4 demands."""
        if piece.pts is None:
            stamp = self._next or 0
        else:
            stamp = round(
                (piece.pts * piece.time_base - self._starts[0]) / (tick or piece.time_base)
            )
        if self._next is not None:
            stamp = max(stamp, self._next)
        self._next = stamp + length
        return stamp
