import os
import stat
import subprocess
import sys

import pytest

from napari_egomotion.files import atomic
from napari_egomotion.files.atomic import atomic_path

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes and links")


def write(path, text):
    with atomic_path(path) as scratch:
        scratch.write_text(text)


@posix
def test_overwriting_keeps_the_mode_and_the_link(tmp_path):
    (tmp_path / "store").mkdir()
    real, link = tmp_path / "store" / "blob", tmp_path / "a.tif"
    link.symlink_to(real)
    write(link, "old")
    real.chmod(0o640)
    with atomic_path(link) as scratch:
        assert scratch.suffix == ".tif"
        scratch.write_text("new")
    assert link.is_symlink()
    assert (real.read_text(), stat.S_IMODE(real.stat().st_mode)) == ("new", 0o640)


@posix
def test_a_folder_is_replaced_through_its_link(tmp_path):
    real, link = tmp_path / "real.zarr", tmp_path / "a.zarr"
    real.mkdir(mode=0o700)
    (real / "old").touch()
    link.symlink_to(real)
    with atomic_path(link) as scratch:
        scratch.mkdir()
        (scratch / "new").touch()
    assert link.is_symlink()
    assert [path.name for path in real.iterdir()] == ["new"]
    assert stat.S_IMODE(real.stat().st_mode) == 0o700


@posix
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "a.tif")
    with pytest.raises(OSError, match="device or a pipe"):
        write(tmp_path / "a.tif", "new")


def test_the_next_save_clears_up_after_a_killed_one_but_not_a_running_one(tmp_path):
    code = (
        "import os, runpy, sys\n"
        "with runpy.run_path(sys.argv[1])['atomic_path'](sys.argv[2]) as scratch:\n"
        "    scratch.write_text('half')\n"
        "    os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", code, atomic.__file__, tmp_path / "a.tif"], check=True)
    assert len(list(tmp_path.iterdir())) == 1
    with atomic_path(tmp_path / "b.tif") as running:
        running.write_text("b")
        write(tmp_path / "c.tif", "c")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b.tif", "c.tif"]
