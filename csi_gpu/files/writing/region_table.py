"""The statistics of labelled regions."""

from collections.abc import Iterator, Mapping

import numpy as np


def region_rows(
    labels: np.ndarray, fitted: np.ndarray, maps: Mapping[str, np.ndarray]
) -> Iterator[list[object]]:
    """A header, then one row for each label but 0, over its fitted voxels."""
    yield [
        "label",
        "voxels",
        *(f"{name}_{kind}" for name in maps for kind in ("mean", "median", "std")),
    ]
    inside = labels != 0
    labels, fitted, columns = (
        labels[inside],
        fitted[inside],
        [values[inside] for values in maps.values()],
    )
    for label in np.unique(labels):
        chosen = (labels == label) & fitted
        samples = [values[chosen].astype(float) for values in columns]
        cells = [
            float(f(x)) if x.size else "" for x in samples for f in (np.mean, np.median, np.std)
        ]
        yield [int(label), int(chosen.sum()), *cells]
