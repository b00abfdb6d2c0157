"""What an OME-Zarr store says of its images, read as plain JSON."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.stacks.axes import UNKNOWN, letters_from_labels
from napari_egomotion.stacks.look import colour_from_hex, display_range, look_fields
from napari_egomotion.stacks.source import unknown_version
from napari_egomotion.stacks.units import calibration, origin_field, positive, seconds_per

#: The attribute for what OME-Zarr has no place for: colour, irregular times, and the like.
OWN_KEY = "napari-egomotion"
# A store names the code that decodes it, and a codec such as pickle runs whatever it is given.
_PLAIN_CODECS = frozenset(
    (
        "adler32", "astype", "bitround", "blosc", "bytes", "bz2", "crc32", "crc32c", "delta",
        "fixedscaleoffset", "fletcher32", "gzip", "jenkins_lookup3", "lz4", "lzma", "packbits",
        "pcodec", "quantize", "sharding_indexed", "shuffle", "transpose", "zfpy", "zlib", "zstd",
    )
)  # fmt: skip
_TYPES = {"time": "T", "channel": "C"}


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def array_description(folder: Path) -> dict | None:
    """The metadata of the array in `folder`, or None if it holds no array."""
    described = _json(folder / "zarr.json")
    if described:
        return described if described.get("node_type") == "array" else None
    return _json(folder / ".zarray") or None


def ends_in_blosc(description: dict) -> bool:
    """Whether each chunk's file is what Blosc wrote. A shard has a checksum instead."""
    last = description.get("compressor") or (description.get("codecs") or [{}])[-1]
    return isinstance(last, dict) and str(last.get("id") or last.get("name")).endswith("blosc")


def check_version(folder: Path, found: dict[str, Any]) -> None:
    for name in ("zarr.json", ".zarray", ".zgroup"):
        if (stored := _json(folder / name).get("zarr_format", 2)) not in (2, 3):
            raise unknown_version(folder, "Zarr", stored, "2 and 3")
    for holder in (found, *found.get("multiscales", ())[:1]):
        version = str(holder.get("version", "")) if "multiscales" in found else ""
        if version and not re.fullmatch(r"0\.[1-5]\b.*", version):
            raise unknown_version(folder, "OME-Zarr", version, "up to 0.5")


def check_codecs(description: dict, label: str) -> None:
    """Refuse an array whose decoding could do more than unpack numbers."""
    for key in ("compressor", "filters", "codecs", "index_codecs"):
        found = description.get(key) or []
        for codec in found if isinstance(found, list | tuple) else [found]:
            config = codec.get_config() if hasattr(codec, "get_config") else codec
            config = config if isinstance(config, dict) else {"name": config}
            name = str(config.get("id" if key in ("compressor", "filters") else "name"))
            if name.removeprefix("numcodecs.") not in _PLAIN_CODECS:
                raise ValueError(
                    f"{label} needs the codec {name!r}, which is not known to be safe. Export it "
                    "again as numbers, compressed with blosc, zstd or gzip."
                )
            if isinstance(config.get("configuration"), dict):
                check_codecs(config["configuration"], label)


def attributes(folder: Path) -> dict[str, Any]:
    """The attributes of a node, with those that version 0.5 keeps under "ome" among them."""
    found = _json(folder / "zarr.json").get("attributes") or _json(folder / ".zattrs")
    return {**found, **found.get("ome", {})}


def images_in(folder: Path) -> list[Path]:
    """The images of a store: itself, the fields of a plate or well, or else its members."""
    found = attributes(folder)
    if "multiscales" in found or array_description(folder):
        return [folder]
    listed = found.get("plate", {}).get("wells") or found.get("well", {}).get("images")
    if listed:
        members = [member(folder, entry["path"]) for entry in listed]
    else:
        members = [p for p in folder.iterdir() if is_zarr(p) and not p.is_symlink()]
        members.sort(key=lambda p: (p.name.isdigit() and len(p.name), p.name))
    return [image for one in members for image in images_in(one)]


def member(folder: Path, name: str) -> Path:
    parts = Path(name).parts
    if not parts or ".." in parts or Path(name).anchor:
        raise KeyError(f"the path {name!r} leads out of the store")
    return folder / name


def axis_letters(found: dict[str, Any], array: Any) -> str:
    if "multiscales" in found:
        axes = _axes(found["multiscales"][0], array.ndim)
        names = letters_from_labels([axis["name"] for axis in axes])
        letters = "".join(
            _TYPES.get(a.get("type", ""), n) for a, n in zip(axes, names, strict=True)
        )
        return letters.replace("C", "S") if found.get(OWN_KEY, {}).get("colour") else letters
    labels = getattr(array.metadata, "dimension_names", None) or found.get("_ARRAY_DIMENSIONS")
    letters = letters_from_labels(labels or [""] * array.ndim)
    return letters[:-1] + "S" if letters[-1:] == UNKNOWN and array.shape[-1] in (3, 4) else letters


def zarr_fields(found: dict[str, Any], letters: str, shape: tuple[int, ...]) -> dict[str, Any]:
    """What the store says, as fields of a Stack."""
    if "multiscales" not in found:
        return {}
    multiscale = found["multiscales"][0]
    scale, shift = np.ones(len(letters)), np.zeros(len(letters))
    for holder in (multiscale["datasets"][0], multiscale):
        for move in holder.get("coordinateTransformations") or []:
            if move["type"] == "scale":
                scale, shift = (part * move.get("scale", np.nan) for part in (scale, shift))
            elif move["type"] == "translation":
                shift = shift + move.get("translation", np.nan)
    units = [axis.get("unit") for axis in _axes(multiscale, len(letters))]
    steps = dict(zip(letters, zip(scale.tolist(), units, strict=True), strict=True))
    sizes = dict(zip(letters, shape, strict=True))
    fields = calibration(*(steps.get(letter, (None, None)) for letter in "YXZ"), keep_scale=True)
    starts = dict(zip(letters, zip(shift.tolist(), units, strict=True), strict=True))
    y, x = (starts.get(letter, (None, None)) for letter in "YX")
    fields |= origin_field(y, x, fields.get("unit"))
    if fov := positive(found.get(OWN_KEY, {}).get("fov")):
        fields["fov"] = fov
    interval, unit = steps.get("T", (None, None))
    times = np.array(found.get(OWN_KEY, {}).get("times") or [], float)
    if times.shape == (sizes.get("T"),) and np.isfinite(times).all():
        fields["times"] = times
    elif (step := positive(interval)) and (seconds := seconds_per(unit)):
        fields["times"] = np.arange(sizes["T"]) * step * seconds
    names = [channel.get("label") for channel in found.get("omero", {}).get("channels", [])]
    if len(names) == sizes.get("C") and all(names):
        fields["channel_names"] = tuple(map(str, names))
    return fields if "S" in letters else fields | _look(found)


def _look(found: dict[str, Any]) -> dict[str, Any]:
    channels = found.get("omero", {}).get("channels", [])

    def chosen(key: str) -> list[dict[str, Any]]:
        # Viewers need a colour and a window, so `save` makes them up where the stack has none.
        own = found[OWN_KEY].get(key, []) if OWN_KEY in found else range(len(channels))
        return [channel if c in own else {} for c, channel in enumerate(channels)]

    windows = [channel.get("window") or {} for channel in chosen("with_range")]
    fields = look_fields(
        _colours=[colour_from_hex(channel.get("color")) for channel in chosen("with_colour")],
        _ranges=[display_range(window.get("start"), window.get("end")) for window in windows],
    )
    inverted = channels and all(channel.get("inverted") for channel in channels)
    return fields | ({"_inverted": True} if inverted else {})


def _axes(multiscale: dict[str, Any], count: int) -> list[dict[str, str]]:
    # Before version 0.4 they were bare names, and before 0.3 always these.
    axes = multiscale.get("axes") or "tczyx"[-count:]
    if len(axes) != count:
        raise KeyError(f"it names {len(axes)} axes for an array with {count}")
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]


def _json(path: Path) -> dict:
    return json.loads(path.read_bytes()) if path.is_file() else {}
