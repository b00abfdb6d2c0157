"""Writing that leaves either the whole file or nothing."""

import errno
import os
import re
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

#: A scratch name tells the machine and the process that write it.
_SCRATCH = re.compile(r"\.(partial|replaced)-([0-9a-f]{8})-(\d{1,9})-[0-9a-f]{8}-(.+)", re.DOTALL)
#: Whether a process of another machine still runs cannot be asked.
_ABANDONED_SECONDS = 7 * 24 * 3600
_NAME_LENGTH = 50


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces it only if the block succeeds.

    The block may make a file or a folder there. A symbolic link is written through, and what is
    replaced keeps its mode and group. What killed saves have left in the folder is removed.
    """
    path = Path(path).expanduser()
    target = Path(os.path.realpath(path)) if path.is_symlink() else path
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {target.parent} first.")
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise OSError(f"Cannot write {path}: it is a device or a pipe. Choose another name.")
    _sweep(target)
    # The name keeps its ending, by which libraries choose the format.
    owner = f"{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"
    scratch = target.with_name(f".partial-{owner}-{path.name[-_NAME_LENGTH:]}")
    try:
        yield scratch
        _flush(scratch)
        _keep_access(target, scratch)
        _replace(scratch, target)
    except OSError as error:
        if error.errno is None:
            raise
        if _is_about_another(error, scratch):
            raise OSError(
                error.errno, f"Cannot read {error.filename}: {error.strerror}."
            ) from error
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}.") from error
    finally:
        _remove(scratch)


def require_kind(path: str | os.PathLike[str], kind: str, is_kind: Callable[[Path], bool]) -> None:
    """For what is replaced without `overwrite`: only an empty file or one of its `kind` may go."""
    path = Path(path).expanduser()
    if path.is_dir() or (path.is_file() and path.stat().st_size and not is_kind(path)):
        raise FileExistsError(
            f"Cannot write {path}: it exists, and is no {kind}. Choose another name, or remove it."
        )


def _flush(path: Path) -> None:
    """A network drive may tell only now that it is full."""
    if path.is_file():
        with path.open("r+b") as file:
            try:
                os.fsync(file.fileno())
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                    raise


def _is_about_another(error: OSError, scratch: Path) -> bool:
    """A lazy source is read while its result is written."""
    owner = scratch.name.removeprefix(".partial-")
    names = f"{error.filename} {error.filename2}"
    return isinstance(error.filename, str | os.PathLike) and owner not in names


def _machine() -> str:
    return f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"


def _keep_access(old: Path, new: Path) -> None:
    if not old.exists() or old.is_dir() != new.is_dir():
        return
    # Some file systems have neither groups nor modes.
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)


def _replace(new: Path, path: Path) -> None:
    if not (new.is_dir() and os.path.lexists(path)):
        new.replace(path)
        return
    # No system call replaces a folder, so the old one steps aside until the new one is in place.
    old = new.with_name(new.name.replace(".partial-", ".replaced-", 1))
    try:
        path.rename(old)
        new.rename(path)
    except BaseException:
        if not os.path.lexists(path):
            old.rename(path)
        raise
    _remove(old)


def _sweep(target: Path) -> None:
    """Remove the scratch files beside `target` whose writer is gone."""
    for entry in target.parent.glob(".*-*-*-*-*"):
        if not (found := _SCRATCH.fullmatch(entry.name)):
            continue
        kind, machine, process, name = found.groups()
        # A folder that had stepped aside may be the only copy, until its name is in use again.
        if kind == "replaced" and not (name == target.name[-_NAME_LENGTH:] and target.exists()):
            continue
        with suppress(OSError):
            if _is_abandoned(entry, machine, int(process)):
                _remove(entry)


def _is_abandoned(entry: Path, machine: str, process: int) -> bool:
    import psutil

    if machine == _machine() and not psutil.pid_exists(process):
        return True
    return time.time() - entry.lstat().st_mtime > _ABANDONED_SECONDS


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
