"""When kernels are fused, and an account of what ran."""

import contextlib
import os
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from csi_gpu.compiler.base import buffers

SMALL_JOB = 20_000  # voxels; the eager kernels finish these sooner than the compiler would
_PATIENCE = 10.0  # seconds of small eager jobs after which compiling has become the cheaper way

_switch: ContextVar[bool | None] = ContextVar("fusion", default=None)
_jobs: ContextVar[tuple["LaunchLog", ...]] = ContextVar("jobs", default=())
_eager_seconds = [0.0]
_told: set[str] = set()  # the warnings of fallbacks so far


@contextlib.contextmanager
def fusion(enabled: bool | None) -> Iterator[None]:
    """Choose how kernels run inside a `with` block.

    Args:
        enabled: False runs the eager Array API reference, and True always compiles. None compiles
            unless the job has at most 20 000 voxels and its kernels are not cached; after 10 s of
            such jobs, it compiles for them too. Outside a block, the environment variable
            CSI_GPU_FUSION (0 or 1) decides, or else the same rule.

    Returns:
        A context manager, which affects only its own thread.

    Raises:
        TypeError: `enabled` is anything else.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> echoes = csi_gpu.forward([0.8, 0.2], model, fieldmap=50, r2star=40)
        >>> with csi_gpu.fusion(False):
        ...     csi_gpu.solve(echoes, model, initial=30).fused
        False
    """
    if enabled not in (True, False, None):
        raise TypeError(f"fusion takes True, False or None, not {enabled!r}.")
    token = _switch.set(enabled)
    try:
        yield
    finally:
        _switch.reset(token)


def switch() -> bool | None:
    if (chosen := _switch.get()) is not None:
        return chosen
    jobs = _jobs.get()
    return jobs[0].by_environment if jobs else _by_environment()


def _by_environment() -> bool | None:
    return {"0": False, "1": True}.get(os.environ.get("CSI_GPU_FUSION", ""))


@dataclass
class LaunchLog:
    """The kernel launches of one call, by the engine that ran them."""

    may_compile: bool
    by_environment: bool | None = field(default_factory=_by_environment)  # slow to look up
    launches: Counter[str] = field(default_factory=Counter)
    reasons: set[str] = field(default_factory=set)
    compile_seconds: float = 0.0
    fallbacks: set[str] = field(default_factory=set)  # why plans or graphs were not used
    progress: int = 0  # see `advance`
    on_progress: Callable[[int], object] | None = None

    @property
    def fused(self) -> bool:
        return bool(self.launches) and "eager" not in self.launches

    @property
    def engine(self) -> str:
        """For example "llvm", or "eager (fusion is switched off)"."""
        names = " and ".join(name for name, _ in self.launches.most_common())
        return f"{names} ({'; '.join(sorted(self.reasons))})" if self.reasons else names


@contextlib.contextmanager
def job(voxels: int) -> Iterator[LaunchLog]:
    """Decide once, for all kernels inside the block, whether compiling is worth the wait."""
    current = LaunchLog(may_compile(voxels))
    token = _jobs.set((*_jobs.get(), current))
    start = time.perf_counter()
    try:
        with buffers.retained():
            yield current
    finally:
        _jobs.reset(token)
        if not (current.may_compile or current.fused or _jobs.get()):
            _eager_seconds[0] += time.perf_counter() - start


@contextlib.contextmanager
def apart() -> Iterator[None]:
    """Keep the launches inside the block out of the jobs in progress."""
    token = _jobs.set(())
    try:
        yield
    finally:
        _jobs.reset(token)


def may_compile(voxels: int) -> bool:
    if jobs := _jobs.get():
        return jobs[-1].may_compile
    return bool(switch()) or voxels > SMALL_JOB or _eager_seconds[0] > _PATIENCE


def has_run_eagerly() -> bool:
    """Tell whether any kernel has, in the job in progress."""
    return any("eager" in current.launches for current in _jobs.get()[-1:])


def note(engine: str, reason: str | None = None, compile_seconds: float = 0.0) -> None:
    """Count one launch in the jobs in progress."""
    for current in _jobs.get():
        current.launches[engine] += 1
        current.compile_seconds += compile_seconds
        if reason:
            current.reasons.add(reason)


def note_plan(launches: Counter[str], progress: int) -> None:
    """Tell the jobs in progress what the stage would have, had it run as written."""
    for current in _jobs.get():
        for engine, count in launches.items():
            current.launches[engine] += count
    if progress:
        advance(progress)


def note_fallback(cause: str) -> None:
    for current in _jobs.get():
        current.fallbacks.add(cause)


def advance(steps: int) -> None:
    """Move the progress bars of the jobs in progress. A replayed stage may call this."""
    for current in _jobs.get():
        current.progress += steps
        if current.on_progress:
            current.on_progress(steps)


def warn_once(message: str) -> None:
    """Say that something falls back to a slower way, unless this process has said so."""
    if message not in _told:
        _told.add(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)
