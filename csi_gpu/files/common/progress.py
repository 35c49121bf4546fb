"""Work on many files: over all cores, and with a bar if it takes a while."""

import functools
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from csi_gpu import forks
from csi_gpu.compiler.base import threads

Item = TypeVar("Item")
Answer = TypeVar("Answer")
_PATIENCE = 0.5  # seconds
_BETWEEN_LOG_LINES = 5.0  # seconds


def counted(items: Iterable[Item], total: int, title: str, shown: bool) -> Iterable[Item]:
    if not shown:
        return items
    with forks.postponed():
        from tqdm import tqdm

    pause = 0.1 if sys.stderr.isatty() else _BETWEEN_LOG_LINES
    return tqdm(items, title, total, leave=False, delay=_PATIENCE, mininterval=pause, unit="")


def in_parallel(
    work: Callable[[Item], Answer], items: Sequence[Item], title: str, shown: bool
) -> list[Answer]:
    """Compressing and decoding release the interpreter's lock."""
    answers: dict[int, Answer] = {}
    lock = threading.Lock()
    ticks = iter(counted(items, len(items), title, shown))

    def answer(number: int) -> None:
        with lock:
            next(ticks)
        answers[number] = work(items[number])

    threads.each(answer, len(items), threads.available())
    next(ticks, None)  # closes the bar
    return [answers[number] for number in range(len(items))]


def once(function: Callable[[], Answer]) -> Callable[[], Answer]:
    """Do as `functools.cache`, but threads that ask at the same time share one call."""
    lock = threading.Lock()
    cached = functools.cache(function)

    def call() -> Answer:
        with lock:
            return cached()

    return call
