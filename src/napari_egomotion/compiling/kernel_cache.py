"""Compiled kernels on disk. This builds on numba's internals, which any release may change.

numba's own cache does not do. It raises where it cannot write, it misses a change to a callee in
another file, and two processes that compile at once can file each other's code under one number.
"""

import hashlib
import os
import pickle
import re
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.misc.appdirs import user_cache_dir

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^ *(?:from|import) napari_egomotion([\w.]*)(?: import (\([^)]*|.*))?", re.M)


def attach(kernel: Any, function: Callable[..., Any], on_fault: Callable[[], None]) -> None:
    """Cache the kernel made from this function, if any folder can be written to."""
    if _folder() and Path(function.__code__.co_filename).is_file():
        kernel._cache = _Cache(function, on_fault)
        kernel.is_uncached = kernel._cache._cache_file.is_empty


@cache
def _folder() -> Path | None:
    """The first place for the cache that can be written to."""
    for folder in _places():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            # On Windows, tempfile would try for ever in a folder that denies access.
            probe = folder / uuid.uuid4().hex
            probe.touch()
            probe.unlink()
            return folder
    return None


def _places() -> Iterator[Path]:
    install = _digest(_PACKAGE)
    if chosen := getattr(numba.config, "CACHE_DIR", ""):
        yield Path(chosen, f"napari-egomotion-{install}")
    yield _PACKAGE / "__pycache__"
    if (personal := Path(user_cache_dir("napari-egomotion", False))).is_absolute():
        yield personal / install
    if sys.platform != "win32":
        # What is cached gets run, so nobody else may be able to write there.
        with suppress(OSError):
            private = Path(tempfile.gettempdir(), f"napari-egomotion-{os.getuid()}")
            private.mkdir(0o700, exist_ok=True)
            found = private.lstat()
            is_own = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid()
            if is_own and not found.st_mode & 0o077:
                yield private / install


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _source(file: Path) -> tuple[str, list[Path]]:
    """A file's digest, and the files of this package that it imports."""
    text, imported = file.read_bytes(), []
    for module, names in _IMPORT.findall(text):
        base = _PACKAGE.joinpath(*module.decode().split("."))
        for path in (base, *(base / name for name in re.findall(r"\w+", names.decode()))):
            imported += [x for x in (path.with_suffix(".py"), path / "__init__.py") if x.is_file()]
    return hashlib.sha256(text).hexdigest(), imported


@cache
def _stamp(file: Path) -> str:
    """A digest of all the code that a kernel in this file can call, or take a constant from."""
    reached, waiting = set(), [file]
    while waiting:
        if (path := waiting.pop()) not in reached:
            reached.add(path)
            waiting += _source(path)[1]
    return _digest(sorted(_source(path)[0] for path in reached), numba.__version__)


class _Locator(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        return str(_folder())


class _Entries:
    """One file for each signature, named after all that decides its content."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder, self._line = folder, function.__code__.co_firstlineno
        module = function.__module__.removeprefix("napari_egomotion.")
        self._name = f"{module}.{function.__name__}.{sys.implementation.cache_tag}"
        self._current = f"{self._name}.{_stamp(Path(function.__code__.co_filename))}"

    def _path(self, key: tuple[Any, ...]) -> Path:
        return self._folder / f"{self._current}.{_digest(self._line, key)}.nbc"

    def is_empty(self) -> bool:
        return not any(self._folder.glob(f"{self._current}.*.nbc"))

    def load(self, key: tuple[Any, ...]) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            saved, data = pickle.loads(self._path(key).read_bytes())
            return data if saved == key else None

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        partial = self._folder / uuid.uuid4().hex
        try:
            partial.write_bytes(serialize.dumps((key, data)))
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            if not path.name.startswith(self._current):
                path.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            path.unlink(missing_ok=True)


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    _impl_class: Any = _Storage

    def __init__(self, function: Callable[..., Any], on_fault: Callable[[], None]) -> None:
        super().__init__(function)
        self._cache_file: Any = _Entries(Path(self.cache_path), function)
        self._on_fault = on_fault

    def load_overload(self, *args: Any, **options: Any) -> Any:
        try:
            return super().load_overload(*args, **options)
        except Exception:
            self._on_fault()
            return None

    def save_overload(self, *args: Any, **options: Any) -> None:
        try:
            # A full disk costs only the next process's time.
            with suppress(OSError):
                super().save_overload(*args, **options)
        except Exception:
            self._on_fault()
