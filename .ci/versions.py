"""Print what the ends of the supported range are: `lowest` pins, or the `newest` Python here."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path


def lowest() -> str:
    """The lower bounds of the package and of its tests. PyTorch's old builds are too large."""
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["distributed"], *extras["test"]]
    return " ".join(line.replace(">=", "==") for line in wanted if ">=" in line)


def newest() -> str:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    found = (path for folder in folders for path in folder.glob("python3*"))
    return str(max((p for p in found if re.fullmatch(r"python3[.\d]*", p.name)), key=_version))


def _version(python: Path) -> int:
    """Zero for one that does not run, or cannot make an environment."""
    script = "import ensurepip, sys; print(sys.hexversion)"
    return int(subprocess.run([python, "-c", script], capture_output=True).stdout or 0)


print({"lowest": lowest, "newest": newest}[sys.argv[1]]())
