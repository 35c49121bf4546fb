"""Lines for the terminal."""

import sys
from collections.abc import Iterable

from csi_gpu.files.common.text import printable


def say(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line), flush=True)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"warning: {printable(message)}", file=sys.stderr, flush=True)


def explain(error: BaseException) -> str:
    """Give one line for any error."""
    text = printable(error)
    if isinstance(error, OSError) and error.strerror:
        return printable(
            f"{error.filename or 'Writing'}: {error.strerror}. Check the path, its permissions "
            "and the free space."
        )
    if isinstance(error, MemoryError) and not text:
        return "Out of memory. Pass --memory-budget, or use a larger machine."
    if isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError):
        return text
    return f"Unexpected {type(error).__name__}: {text[:300]}. Set CSI_GPU_DEBUG=1 for a traceback."


def list_numbers(values: Iterable[float], digits: int = 4, separator: str = ", ") -> str:
    return separator.join(f"{value:.{digits}g}" for value in values)
