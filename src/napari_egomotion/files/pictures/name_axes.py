"""What the names of a folder's files say of time, slice, channel and position."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from napari_egomotion.files.pictures.names import natural_keys, number_pattern
from napari_egomotion.stacks.axes import UNKNOWN

POSITION = "P"
_TAGS = {
    "T": "t tp time timepoint frame",
    "Z": "z slice plane",
    "C": "c ch chan channel w wave",
    POSITION: "s m xy pos position series scene site stage tile well",
}
_LETTERS = {word: letter for letter, words in _TAGS.items() for word in words.split()}
_TAG = re.compile(r"([a-z]+)([ _=-]?)$")
_POSITION_TAG = re.compile(r"(?<![a-z])(?:pos|position|series|scene)[ _-]?\d+", re.IGNORECASE)
# Micro-Manager 1.4: img_000000003_DAPI_001. MetaMorph: cells_w1DAPI_s2_t3.
_MICRO_MANAGER = re.compile(r"img_(\d{9})_(.*)_(\d{3})")
_METAMORPH = re.compile(r"(.*)_(w\d(?:(?!_[stzc]\d).)*)((?:_s\d+)?(?:_t\d+)?)", re.IGNORECASE)
# The numbers of a date or a time of day are one way to vary, and not several.
_CLOCK = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d[-_.y]?[01]\d[-_.m]?[0-3]\dd?"
    r"(?:[ _t-]+[0-2]\d(?:[-_.:h]?[0-5]\d){1,2}(?:[_.-]\d{3,6})?)?"
    r"|\d\d([-.:])[0-5]\d\1[0-5]\d(?:[_.-]\d{3,6})?"
    r"|(?<![a-z])\d+(?:d|h|m|min)(?:_?\d+(?:h|min|ms|m|s)(?![a-z\d]{3}))+"
    r"|(?<![a-z])\d+d\d\dh\d\dm|(?<![a-z])\d+h\d\dm\d\ds)(?!\d)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Way:
    """A part of the names that varies."""

    #: T, Z, C, POSITION or UNKNOWN.
    letter: str
    #: For each file, the rank of its value.
    ranks: tuple[int, ...]
    #: For each rank, what it is called.
    labels: tuple[str, ...]
    #: Whether it may be a plain count of frames, as in cells0003.
    is_count: bool = False

    def __str__(self) -> str:
        return f"{self.labels[0]} to {self.labels[-1]}"


def ways_in(names: Sequence[str]) -> list[Way] | None:
    """The independent ways in which names vary, in their order there. None without one pattern."""
    parts = _vendor_parts(names) or _parts(names)
    if parts is None:
        return None
    ways: dict[tuple[int, ...], Way] = {}
    for way in parts:
        # Parts that change together, as in ch00_DAPI, are one.
        seen: dict[int, int] = {}
        pattern = tuple(seen.setdefault(rank, len(seen)) for rank in way.ranks)
        known = ways.get(pattern)
        if len(way.labels) > 1 and (known is None or known.letter == UNKNOWN != way.letter):
            ways[pattern] = way
    found = list(ways.values())
    tagged = [way for way in found if way.letter != UNKNOWN]
    if tagged and _tell_apart(tagged):
        found = tagged
    whole = [way for way in found if _tell_apart([way])]
    # A running number beside a channel's tag must not make frames of the channels.
    if whole and not any(way.letter == "C" and way not in whole for way in found):
        return whole
    return found


def positions_in(names: Sequence[str]) -> list[list[int]]:
    """The files of each stage position or series, as indices."""
    ways = ways_in(names)
    if ways is None:
        # Series need not have the same axes, so their names may differ in more than numbers.
        tags = [" ".join(_POSITION_TAG.findall(name)) for name in names]
        ways = [_way(POSITION, tags)] if all(tags) else []
    ranks = list(zip(*(way.ranks for way in ways if way.letter == POSITION), strict=True))
    groups: dict[tuple[int, ...], list[int]] = {}
    for index, rank in enumerate(ranks):
        groups.setdefault(rank, []).append(index)
    return [groups[rank] for rank in sorted(groups)] or [list(range(len(names)))]


def meanings(ways: Sequence[Way]) -> str:
    """A letter for each way, or UNKNOWN where the names leave doubt."""
    letters = [way.letter for way in ways]
    if "T" not in letters and letters.count(UNKNOWN) == 1:
        letters = ["T" if way.letter == UNKNOWN and way.is_count else way.letter for way in ways]
    return "".join(a if a in "TZC" and letters.count(a) == 1 else UNKNOWN for a in letters)


def is_grid(ways: Sequence[Way]) -> bool:
    """Whether the names are meant as combinations, and do not just happen to repeat a number."""
    if len(ways) < 2:
        return False
    tagged = any(way.letter in "ZC" for way in ways)
    return tagged or 2 * len(ways[0].ranks) > math.prod(len(way.labels) for way in ways)


def stray_name(names: Sequence[str]) -> str | None:
    """A name that does not fit, where the most usual kind of name tells of several axes."""
    kinds = [re.sub(r"\d+", "0", name) for name in names]
    usual = Counter(kinds).most_common(1)[0][0]
    ways = ways_in([name for name, kind in zip(names, kinds, strict=True) if kind == usual])
    strays = (name for name, kind in zip(names, kinds, strict=True) if kind != usual)
    return next(strays, None) if ways and is_grid(ways) else None


def _tell_apart(ways: Sequence[Way]) -> bool:
    return len(set(zip(*(way.ranks for way in ways), strict=True))) == len(ways[0].ranks)


def _way(
    letter: str, values: Sequence[str], labels: Sequence[str] = (), *, is_count: bool = False
) -> Way:
    distinct = dict(zip(values, labels or values, strict=True))
    keys = dict(zip(distinct, map(tuple, natural_keys(list(distinct))), strict=True))
    called = {keys[value]: label for value, label in distinct.items()}
    ranks = {key: rank for rank, key in enumerate(sorted(called))}
    ranked = tuple(ranks[keys[value]] for value in values)
    return Way(letter, ranked, tuple(called[key] for key in ranks), is_count)


def _vendor_parts(names: Sequence[str]) -> list[Way] | None:
    """The parts of names that hold a channel's name, which can be any text."""
    if columns := _columns(_MICRO_MANAGER, names):
        return [_way(letter, column) for letter, column in zip("TCZ", columns, strict=True)]
    if not (columns := _columns(_METAMORPH, names)):
        return None
    before, waves, after = columns
    if len({wave[:2] for wave in waves}) != len(set(waves)):
        return None
    others = _parts([start + end for start, end in zip(before, after, strict=True)])
    labels = [wave[2:] if wave[2:3].isalpha() else wave for wave in waves]
    return None if others is None else [_way("C", waves, labels), *others]


def _columns(pattern: re.Pattern[str], names: Sequence[str]) -> list[tuple[str, ...]]:
    rows = [match.groups() for name in names if (match := pattern.fullmatch(name))]
    return list(zip(*rows, strict=True)) if len(rows) == len(names) else []


def _parts(names: Sequence[str]) -> list[Way] | None:
    names = [_CLOCK.sub(lambda at: "_t" + re.sub(r"\D", "", at[0]) + "_", name) for name in names]
    number = number_pattern(names)
    words = [re.findall(r"[^ _-]+[ _-]*", name) for name in names]
    if len(set(map(len, words))) > 1:
        return None
    ways, before = [], ""
    for column in zip(*words, strict=True):
        split = [number.split(word) for word in column]
        if len({tuple(text.casefold() for text in parts[::2]) for parts in split}) > 1:
            ways.append(_way(UNKNOWN, [word.rstrip(" _-") for word in column]))
        else:
            for i in range(1, len(split[0]), 2):
                lead = before + "".join(split[0][:i])
                ways.append(_numbered(lead, [parts[i] for parts in split]))
        before += column[0]
    return ways


def _numbered(lead: str, numbers: list[str]) -> Way:
    """The way of `numbers`, which follow the text `lead`."""
    tag = _TAG.search(lead.lower())
    word, gap = tag.groups() if tag else ("", "")
    # In plate_C_3 or 5s_3, the letter is no tag.
    if len(word) == 1 and gap not in ("", "=") and word not in "tz":
        word = ""
    prefix = lead[-len(word + gap) :] if word else ""
    way = _way(_LETTERS.get(word, UNKNOWN), numbers, [prefix + number for number in numbers])
    # A short word before a number, such as the r of r01c02, is a tag of unknown meaning.
    return replace(way, is_count=len(word) not in (1, 2) and word not in ("row", "col"))
