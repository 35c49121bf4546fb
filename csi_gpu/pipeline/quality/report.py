"""Put together what was found of each item of a group."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.pipeline.echo_errors.fat_spectrum import describe_cold_fat, describe_own_fat
from csi_gpu.pipeline.echo_errors.sign import Sign
from csi_gpu.pipeline.quality.model_check import Checks
from csi_gpu.pipeline.quality.protocol import describe_edge
from csi_gpu.pipeline.setup.group import Group, Report


class Ending(NamedTuple):
    """The numbers that the last stage leaves for the host."""

    fitted_voxels: Array  # of all items, in pieces
    marked: Array  # a stack of the counts of `counting.Marks`
    violation: Array  # each item's largest excess over the bound
    unsettled: Array  # a sum for each item; see `weak_signal.count_unsettled`
    steps: int


def report_items(
    group: Group,
    signs: Sequence[Sign],
    checks: Checks,
    ending: Ending,
    regions: Mapping[int, list[str]],
) -> list[Report]:
    """`ending` is on the host, and `regions` has the notes of the items that have any."""
    reports = []
    for item, sign in enumerate(signs):
        scale = group.reader.scale.values.item(item)
        report = Report(
            fitting=group.fitting,
            scale=scale,
            noise=checks.symptoms.typical_variance.item(item) ** 0.5 / scale,
            fits_model=checks.verdicts[item].fits,
            steps=ending.steps,
            converged=ending.unsettled.item(item) <= 0,
            violation=ending.violation.item(item),
            notes=_collect_notes(group, item, sign, checks, regions.get(item, [])),
        )
        reports.append(report)
    return reports


def _collect_notes(
    group: Group, item: int, sign: Sign, checks: Checks, about_regions: list[str]
) -> list[str]:
    verdict = checks.verdicts[item]
    fat = sign.correction.fat
    notes: list[str | None] = [*verdict.notes]
    if (near_edge := checks.symptoms.near_edge) is not None:
        notes.append(describe_edge(near_edge[item], checks.counts.visible[item], group.fitting))
    is_explained = verdict.fits is False or sign.is_wrong  # which would spoil the rest too
    if not is_explained:
        notes += about_regions
    if group.settings.calibrates_fat:
        notes.append(describe_own_fat(fat))
    elif not is_explained:
        notes.append(describe_cold_fat(fat, checks.scarcity[item], group.settings))
    return [note for note in notes if note]
