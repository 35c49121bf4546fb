"""The entry point: run a command, and turn errors into a short message and an exit code."""

import atexit
import contextlib
import gc
import importlib
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

from csi_gpu.cli.arguments import build_parser

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # a file name must not crash a narrow encoding
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if argv is None:  # our own process: collecting during the imports takes a tenth of a small job
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    options = build_parser().parse_args(argv)
    try:
        with _termination_as_interrupt():
            return int(importlib.import_module(f"csi_gpu.cli.{options.command}").run(options))
    except KeyboardInterrupt:
        print("csi-gpu: interrupted; no partial file was left.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if os.environ.get("CSI_GPU_DEBUG"):
            raise
        from csi_gpu.cli.console import explain

        print(f"csi-gpu: error: {explain(error)}", file=sys.stderr)
        wrong_path = (FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError)
        return BAD_INPUT if isinstance(error, (ValueError, TypeError, *wrong_path)) else FAILED


@contextlib.contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Let a job scheduler's SIGTERM clean up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
