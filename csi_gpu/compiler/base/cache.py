"""The disk cache of compiled kernels, for every engine.

An entry is one file, named after its key, that opens with a checksum of the key and the code.
Any trouble with it, from a full disk to a concurrent writer, only costs a compile.
"""

import contextlib
import hashlib
import os
import re
import uuid
from collections.abc import Callable
from pathlib import Path

import platformdirs

MOST_BYTES = 200_000_000  # the kernels of some hundreds of protocols
_OURS = re.compile(r"[0-9a-f]{32}(\.[0-9a-f]{8})?\.kernel")  # the folder may hold other files
_SEAL_BYTES = hashlib.sha256().digest_size


def folder() -> Path:
    if chosen := os.environ.get("CSI_GPU_CACHE_DIR"):
        return Path(chosen).expanduser()
    if shared := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(shared).expanduser() / "csi_gpu"
    return platformdirs.user_cache_path("csi_gpu", appauthor=False)


def key_of(source: str, toolchain: str, processor: str) -> str:
    return hashlib.sha256(repr((source, toolchain, processor)).encode()).hexdigest()[:32]


def fetch(key: str) -> bytes | None:
    """Return the code stored under `key`, if it is there and whole."""
    try:
        path = folder() / f"{key}.kernel"
        content = path.read_bytes()
    except (OSError, RuntimeError):  # the second: an account without a home
        return None
    seal = content[:_SEAL_BYTES]
    code = content[_SEAL_BYTES:]
    if seal != _seal(key, code):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # eviction goes by the last use
    return code


def fetch_or_compile(key: str, compile_code: Callable[[], bytes]) -> bytes:
    if (code := fetch(key)) is None:
        code = compile_code()
        with contextlib.suppress(OSError, RuntimeError):
            _store(folder(), key, code)
    return code


def _seal(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _store(home: Path, key: str, code: bytes) -> None:
    home.mkdir(parents=True, exist_ok=True)
    draft = home / f"{key}.{uuid.uuid4().hex[:8]}.kernel"
    try:
        draft.write_bytes(_seal(key, code) + code)
        draft.replace(home / f"{key}.kernel")
    finally:
        draft.unlink(missing_ok=True)
    _evict(home)


def _evict(home: Path) -> None:
    """Remove the longest unused entries until the rest fit."""
    entries = []
    for path in home.iterdir():
        if _OURS.fullmatch(path.name):
            with contextlib.suppress(OSError):  # another process may be evicting too
                status = path.stat()
                entries.append((status.st_mtime, status.st_size, path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
