"""Find scans of one echo each that may be one Dixon scan. Only the user can say that they are."""

from collections.abc import Sequence

from csi_gpu.files.assembly import pairing
from csi_gpu.files.assembly.images import StoredImage, group_by
from csi_gpu.files.assembly.pairing import Candidate, Stack


def find_runs(candidates: Sequence[Candidate]) -> list[list[StoredImage]]:
    """Go through the series in order. An image that comes again begins a new run."""
    stacks = dict.fromkeys(stack for each in candidates for form in each for stack in form)
    runs: list[list[Stack]] = []
    for stack in sorted(filter(_is_one_echo, stacks), key=lambda stack: stack.numbers):
        latest = next((run for run in reversed(runs) if _are_alike(run[0], stack)), [])
        same_part = [other.first for other in latest if _part(other) == _part(stack)]
        if same_part and same_part[0].version != stack.first.version:  # a filtered copy
            continue
        if latest and all(other.time_key != stack.first.time_key for other in same_part):
            latest.append(stack)
        else:
            runs.append([stack])
    return list(filter(None, map(_keep_whole_echoes, runs)))


def _part(stack: Stack) -> str:
    return stack.first.component


def _is_one_echo(stack: Stack) -> bool:
    return len(stack.images) == 1 and bool(stack.first.echo_time and stack.grid)


def _are_alike(a: Stack, b: Stack) -> bool:
    if pairing.conflict(a, b, is_told=True) or pairing.find_other_setting(a, b):
        return False
    return bool(a.grid and b.grid and a.grid.matches(b.grid))


def _keep_whole_echoes(run: Sequence[Stack]) -> list[StoredImage]:
    """Keep those that have all of the run's parts, if they are several."""
    parts = len(set(map(_part, run)))
    by_time = group_by((stack.first for stack in run), lambda image: image.time_key)
    whole = [images for images in by_time if len(images) == parts]
    return [image for images in whole for image in images] if len(whole) > 1 else []
