"""HTML that needs nothing but itself, and in which text can never become markup."""

import base64
import html
import io
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import numpy as np

from napari_egomotion.files.atomic import atomic_path
from napari_egomotion.files.saving import check_destination
from napari_egomotion.motion.verdict_text import Verdict

KYMOGRAPH = "kymograph"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
:root { color-scheme: light dark; --paper: #fff; --card: #f3f5f8; --ink: #1b2027; --soft: #58616e;
  --line: #d9dee5; --link: #1262a8; --good: #14774f; --alert: #9a5b00; --failed: #b92b22 }
@media (prefers-color-scheme: dark) { :root { --paper: #15181d; --card: #20252c; --ink: #e6e9ee;
  --soft: #a0a9b6; --line: #353c46; --link: #6db8f2; --good: #4fcb98; --alert: #f0b040;
  --failed: #ff8178 } }
* { box-sizing: border-box }
body { margin: 0; background: var(--paper); color: var(--ink); font: 16px/1.5 system-ui, sans-serif;
  overflow-wrap: anywhere }
main { max-width: 62rem; margin: auto; padding: 2rem 1rem 4rem }
h1 { font-size: 1.7rem; line-height: 1.2; margin: .2rem 0 }
h2 { font-size: 1.15rem; margin: 2.4rem 0 .4rem; padding-top: 1rem;
  border-top: 1px solid var(--line) }
p { margin: .4rem 0 .9rem }
a { color: var(--link) }
.soft, figcaption, dt { color: var(--soft); font-size: .9rem }
.verdict { --tone: var(--good); margin: 1rem 0; padding: .8rem 1rem; background: var(--card);
  border-left: 5px solid var(--tone); border-radius: 6px }
.verdict.alert { --tone: var(--alert) } .verdict.failed { --tone: var(--failed) }
.verdict p { margin: .2rem 0 0 } .verdict a { font-weight: 600; margin-left: .6rem }
.verdict strong { color: var(--tone) }
ol { list-style: none; padding: 0 }
.grid { display: grid; gap: 1rem; margin: 1rem 0;
  grid-template-columns: repeat(auto-fit, minmax(min(100%, 19rem), 1fr)) }
.pair { display: grid; gap: .5rem; grid-template-columns: 1fr 1fr }
.frames { grid-template-columns: repeat(auto-fill, minmax(min(100%, 24rem), 1fr)) }
.frames p { margin: 0 0 .3rem }
figure { margin: 0; min-width: 0; break-inside: avoid }
figure img { display: block; width: 100%; height: auto; max-height: 40rem; object-fit: contain;
  object-position: left; border-radius: 4px }
.kymograph img { height: 11rem; object-fit: fill; image-rendering: pixelated }
.map img { background: #000; object-position: center }
.plot img { max-height: none }
figcaption { margin-top: .2rem }
dl { display: grid; grid-template-columns: 9rem 1fr; gap: .15rem 1rem; margin: 0;
  align-content: start; align-items: baseline }
dd { margin: 0 } h3 { font-size: 1rem; margin: 0 0 .4rem }
blockquote { margin: 0; padding: .8rem 1rem; background: var(--card); border-radius: 6px;
  font-family: Georgia, serif; user-select: all }
"""


class Markup(str):
    """Finished HTML. Any other string is text, and is escaped."""

    __slots__ = ()


def tag(name: str, *content: str, **attributes: str) -> Markup:
    """An element. Write `class_` for its class."""
    named = "".join(f' {key.rstrip("_")}="{html.escape(text)}"' for key, text in attributes.items())
    if name in ("img", "meta", "source"):
        return Markup(f"<{name}{named}>")
    inner = "".join(part if isinstance(part, Markup) else html.escape(part) for part in content)
    return Markup(f"<{name}{named}>{inner}</{name}>")


def data_address(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def picture(pixels: np.ndarray, caption: str, *, aspect: float = 1, kind: str = "") -> Markup:
    """A figure of RGB bytes. `aspect` is a pixel's width over its height."""
    from PIL import Image

    image, file = Image.fromarray(pixels), io.BytesIO()
    if aspect != 1:
        wide, tall = min(aspect, 1), min(1 / aspect, 1)
        image = image.resize(
            (max(1, round(image.width * wide)), max(1, round(image.height * tall)))
        )
    # Colour at full resolution, since the overlays speak through thin coloured fringes.
    # A kymograph is enlarged so much that JPEG's blocks would show.
    format = "png" if kind == KYMOGRAPH else "jpeg"
    image.save(file, format, quality=88, subsampling=0)
    shown = tag("img", src=data_address(file.getvalue(), format), alt=caption)
    return tag("figure", shown, tag("figcaption", caption), class_=kind)


def write_page(target: Path, title: str, *body: Markup) -> None:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        Markup('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", Markup(_STYLE)),
    )
    page = tag("html", head, tag("body", tag("main", Markup("\n".join(body)))), lang="en")
    with atomic_path(target) as scratch:
        # A file's name need not be valid Unicode.
        scratch.write_bytes(f"<!DOCTYPE html>\n{page}\n".encode(errors="replace"))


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
