"""The manual's examples run, and its links lead somewhere."""

import doctest
import re
import runpy
import shlex
import shutil
from functools import partial
from pathlib import Path

import dask.distributed
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from npe2 import PluginManifest
from PIL import Image
from skimage import data
from tagged_files import write_flight, write_tiles

import napari_egomotion as ego
from napari_egomotion.cli import main
from napari_egomotion.stacks import samples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = partial(pytest.mark.parametrize, "page", ids=lambda page: page.name)


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks_of(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


@pytest.fixture(scope="module")
def material(tmp_path_factory):
    """Small files with the names that the examples use."""
    folder = tmp_path_factory.mktemp("material")
    (folder / "demo").mkdir()
    (folder / "plate").mkdir()
    grey = np.asarray(samples.drifting_timelapse().stack)[:24, 128:256, 128:256]
    cells = np.stack([grey, grey // 2], axis=1)
    metadata = {"axes": "TCYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    for name in ("cells.ome.tif", "plate/a1.tif", "plate/a2.tif"):
        tifffile.imwrite(folder / name, cells, ome=True, metadata=metadata)
    with tifffile.TiffWriter(folder / "wells.ome.tif") as wells:
        for _ in range(2):
            wells.write(cells, metadata=metadata)
    ego.save(folder / "demo/sample.tif", grey)
    ego.save(folder / "walk.mp4", np.asarray(samples.handheld_pan().stack)[:24, ::2, ::2])
    for name in ("flight.mp4", "street.mp4"):
        shutil.copy(folder / "walk.mp4", folder / name)
    for name in ("poster.png", "logo.png"):
        Image.fromarray(data.chelsea()[::4, ::4]).save(folder / name)
    write_flight(folder / "photos")
    write_tiles(folder / "tiles.ome.tif")
    return folder


@pytest.fixture
def in_a_copy(material, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(material, tmp_path / "work"))


@each_page([page for page in PAGES if blocks_of(page, "python")])
@pytest.mark.usefixtures("in_a_copy", "qapp")
def test_the_python_examples_run(page, monkeypatch, npe2pm):
    npe2pm.register(PluginManifest.from_file(ROOT / "src/napari_egomotion/napari.yaml"))
    # Threads, since new processes would take seconds to start.
    client = partial(dask.distributed.Client, processes=False, dashboard_address=None)
    monkeypatch.setattr(dask.distributed, "Client", client)
    names = {"__name__": "__main__", "viewer": ViewerModel(), "array": np.ones((5, 2, 32, 32))}
    for block in blocks_of(page, "python"):
        if block.startswith(">>>"):
            example = doctest.DocTestParser().get_doctest(block, names, page.name, None, 0)
            assert not doctest.DocTestRunner(verbose=False).run(example).failed
        else:
            exec(compile(block, page.name, "exec"), names)
    assert names["motion"].usable.all()
    for path in re.findall(r'\.(?:save|export|to_zarr)\("(.*?)"', text_of(page)):
        assert Path(path).exists()


@pytest.mark.usefixtures("in_a_copy")
def test_the_command_line_examples_run():
    (block,) = blocks_of(ROOT / "docs/scripting.md", "sh")
    for line in block.replace("\\\n", "").splitlines():
        arguments = []
        for word in shlex.split(line)[1:]:
            arguments += map(str, Path().glob(word)) if "*" in word else [word]
        assert main(arguments) == 0, line
    for name in ("steady/a2.stabilized.ome.tif", "map.png", "street.augmented.mp4"):
        assert Path(name).exists()


@each_page(PAGES)
def test_the_links_resolve(page):
    for link in re.findall(r"\]\((?!https://)(.*?)\)", text_of(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", text_of(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles], link


@each_page(PAGES)
def test_the_source_files_that_are_named_exist(page):
    for name in re.findall(r"\w+/[\w/]+\.py\b", text_of(page)):
        assert (ROOT / name).exists() or (ROOT / "src/napari_egomotion" / name).exists(), name


def test_the_reference_is_that_of_the_docstrings():
    page = runpy.run_path(ROOT / "docs/reference.py")["page"]()
    assert text_of(ROOT / "docs/reference.md") == page, "Run docs/reference.py."


def test_the_readme_lists_every_page():
    assert not [page for page in PAGES[1:] if f"](docs/{page.name}) |" not in text_of(PAGES[0])]


def test_the_scripting_page_lists_every_public_name():
    text = text_of(ROOT / "docs/scripting.md")
    assert not [name for name in ego.__all__ if not re.search(rf"`{name}[`(]", text)]
