"""The page that lists the films of a batch, the worst first."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from napari_egomotion.files.saving import check_destination
from napari_egomotion.motion.verdict_text import Verdict
from napari_egomotion.render.report.page import Markup, tag, write_page


class Entry(NamedTuple):
    """One film, with its verdict or else its error.

    `link` is the path of its report, if it has one: absolute, or from the index page's folder.
    """

    name: str
    link: str | os.PathLike[str] | None = None
    verdict: Verdict | None = None
    error: str | None = None


def write_index(
    target: str | os.PathLike[str],
    entries: Iterable[Entry],
    inputs: object = (),
    *,
    overwrite: bool,
) -> None:
    """Films that failed come first, and then the others by their verdicts' severity."""
    target = Path(target).expanduser()
    check_destination(target, inputs, overwrite=overwrite)
    ordered = sorted(entries, key=lambda entry: (-_severity(entry), entry.name))
    failed = sum(entry.error is not None for entry in ordered)
    alerts = sum(e.error is None and e.verdict is not None and e.verdict.alert for e in ordered)
    title = f"{len(ordered)} film{'s' * (len(ordered) != 1)}"
    write_page(
        target,
        f"Motion report: {title}",
        tag("div", "Motion report", class_="soft"),
        tag("h1", title),
        tag("p", f"{failed} failed, {alerts} to check. The worst come first.", class_="soft"),
        tag("ol", *(_item(entry, target.parent) for entry in ordered)),
    )


def verdict_box(found: Verdict, *beside: Markup, element: str = "div") -> Markup:
    label, kind = ("Check this", "verdict alert") if found.alert else ("No warnings", "verdict")
    return tag(element, tag("strong", label), *beside, tag("p", found.text), class_=kind)


def _severity(entry: Entry) -> float:
    if entry.error is not None:
        return math.inf
    return -1 if entry.verdict is None else entry.verdict.severity


def _item(entry: Entry, folder: Path) -> Markup:
    name = tag("a", entry.name)
    if entry.link is not None:
        link = Path(entry.link)
        relative = Path(os.path.relpath(link, folder)) if link.is_absolute() else link
        # Quoted, a name with a colon or a hash is still only a file's name.
        name = tag("a", entry.name, href=quote(os.fsencode(relative.as_posix())))
    if entry.error is not None:
        return tag(
            "li", tag("strong", "Failed"), name, tag("p", entry.error), class_="verdict failed"
        )
    if entry.verdict is None:
        return tag("li", tag("strong", "Not judged"), name, class_="verdict")
    return verdict_box(entry.verdict, name, element="li")
