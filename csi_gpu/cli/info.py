"""`csi-gpu info`: what is usable here, and why the rest is not."""

import argparse
import platform

from csi_gpu import __version__
from csi_gpu.backends.selection import availability, present_devices
from csi_gpu.cli.console import say
from csi_gpu.compiler.status import engine_status


def run(options: argparse.Namespace) -> int:
    say([f"csi-gpu {__version__} on Python {platform.python_version()}", ""])
    say([f"{'backend':8} {'device':7} status"])
    for target, obstacle in availability().items():
        if obstacle:
            status = f"not usable: {obstacle}"
        else:
            status = f"usable ({', '.join(present_devices(target))}); {engine_status(target)}"
        say([f"{target.backend:8} {target.device:7} {status}"])
    return 0
