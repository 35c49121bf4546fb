"""Put files in place all at once, so that an interrupted run leaves none half written."""

import contextlib
import itertools
import shutil
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path

_PARTIAL = ".partial-"


def require_free(folder: Path, names: Collection[str], overwrite: bool) -> None:
    """Refuse a folder that cannot take these files."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(
            f"{nearest} is a file, but the output must be a folder. Choose another path."
        )
    for path in (folder / name for name in names):
        if path.is_dir():
            raise IsADirectoryError(
                f"{path} is a folder, where a file must go. Choose another output folder."
            )
        if path.exists() and not overwrite:
            raise FileExistsError(
                f"{path} exists. Choose another path, or pass overwrite (--overwrite)."
            )


@contextlib.contextmanager
def staged(folder: Path, overwrite: bool, last: str = "") -> Iterator[Path]:
    """Give a scratch folder whose files move to `folder` if the block ends well.

    The file named `last` marks a complete set: the old one goes first, and the new one comes last.
    """
    require_free(folder, (), overwrite)
    home = folder if folder.is_dir() else folder.absolute().parent
    home.mkdir(parents=True, exist_ok=True)
    scratch = home / f".{folder.name[:100]}{_PARTIAL}{uuid.uuid4().hex[:8]}"
    scratch.mkdir()
    try:
        yield scratch
        if not folder.exists():
            scratch.rename(folder)
            return
        names = sorted((path.name for path in scratch.iterdir()), key=lambda name: name == last)
        require_free(folder, names, overwrite)
        if last in names:
            (folder / last).unlink(missing_ok=True)
        for name in names:
            (scratch / name).replace(folder / name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def remove_leftovers(folder: Path) -> None:
    """Remove the scratch folders for `folder` that a killed process left behind."""
    prefix = f".{folder.name[:100]}{_PARTIAL}"
    for home in (folder.parent, folder):
        for path in home.iterdir() if home.is_dir() else ():
            if path.name.startswith(prefix):
                shutil.rmtree(path, ignore_errors=True)


def unused_folder(name: str) -> Path:
    """Number the name if something in the working folder has it already."""
    names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
    return next(path for path in map(Path, names) if not path.exists())
