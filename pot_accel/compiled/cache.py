"""Compiled code on disk, keyed on every source file of this folder.

Numba's own cache is keyed on one function's file, so it keeps code that was inlined from an older
version of another. It also numbers its files in an index, which concurrent writers can mix up, and
raises on a damaged file or a full disk. Here each piece of code is one file, named by all that it
depends on and led by a checksum. Whatever goes wrong with it costs a compilation.
"""

import contextlib
import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize


class SourceCache(caching.FunctionCache):
    """What Numba asks for the code of one function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(Path(self.cache_path), self._impl.filename_base, _source_digest())

    def save_overload(self, signature: Any, code: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, code)


class _Files:
    """One file for each signature and processor, in a folder that holds only our code."""

    def __init__(self, folder: Path, function: str, sources: str) -> None:
        self._folder, self._function, self._sources = folder, function, sources

    def load(self, key: Any) -> Any:
        try:
            checksum, _, payload = self._path(key).read_bytes().partition(b"\n")
        except OSError:
            return None
        return pickle.loads(payload) if checksum.decode("latin-1") == _digest(payload) else None

    def save(self, key: Any, code: Any) -> None:
        for file in self._folder.glob("*.nb[ci]"):
            if self._sources not in file.name:  # No version of these sources will read it again.
                file.unlink(missing_ok=True)
        payload, draft = serialize.dumps(code), self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(_digest(payload).encode() + b"\n" + payload)
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for file in self._folder.glob(f"{self._function}.*.nbc"):
            file.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        variant = _digest(repr((numba.__version__, key)).encode())
        return self._folder / f"{self._function}.{self._sources}.{variant}.nbc"


@cache
def _source_digest() -> str:
    return _digest(
        b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
    )


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
