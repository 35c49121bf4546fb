"""An item of any batch, split in any way, gets the maps and the warnings that it gets alone."""

import functools
import re
from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import csi_gpu
from benchmarks import faults
from benchmarks.scenarios import with_noise
from csi_gpu.separation import job
from csi_gpu.separation.result import MAPS
from tests.support import MODEL, SIX, close, signal, small_body

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")]

SHAPE = (40, 44)
TRUTH, PLAIN = small_body(SHAPE)


def spiral():
    """A thin coil of tissue in a steep field, which takes many rounds to unwrap."""
    y, x = np.indices(SHAPE) - 20.0
    turns = np.hypot(y, x) / 3.5 - np.arctan2(y, x) / (2 * np.pi)
    is_tissue = turns % 1 < 0.5
    c = np.multiply.outer([0.8, 0.2], is_tissue)
    return signal(MODEL, c, 500 * np.hypot(y, x) / 3.5, 30.0)


ITEMS = {
    "plain": PLAIN,
    "bright and noisy": 1e4 * small_body(SHAPE, 15.0)[1],
    "two shots": faults.with_errors(PLAIN, faults.ECHO_ERRORS["two shots"]),
    "bipolar": faults.with_errors(PLAIN, faults.ECHO_ERRORS["bipolar, 3 rad"]),
    "sparse": PLAIN * (np.arange(SHAPE[0]) // 6 == 3)[:, None],
    "iron": faults.liver_of(0.05, 1000, SHAPE).echoes(MODEL, 20),
    "out of order": PLAIN[[1, 0, 2, 3, 4, 5]],
    "offset": 3 * (PLAIN + 0.3),
    "conjugated": PLAIN.conj(),
    "spiral": spiral(),
    "noise": with_noise(0 * PLAIN, 0.02),
    "sloping phase": PLAIN * np.exp(0.03j * np.outer(np.eye(6)[0], np.arange(-22, 22)))[:, None],
}
OPTIONS = {
    "defaults": {},
    "either sign": {"conjugate": "auto"},
    "own fat": {"fat_spectrum": "auto"},
    "own masks and noise": {},
    "own starts": {},
    "own bounds": {},
    "three echoes": {},
}


def maps_for(options, name):
    """Each kind of item has maps of its own."""
    number = list(ITEMS).index(name)
    rows = np.indices(SHAPE)[0]
    gaps = np.where((rows > 30) & (number % 2 == 0), np.nan, 0)
    sigma = (0.01 + 0.002 * number) * abs(ITEMS[name]).max()
    return {
        "own masks and noise": {"mask": rows != 3 * number, "noise_std": np.full(SHAPE, sigma)},
        "own starts": {"initial_fieldmap": TRUTH.fieldmap + number + gaps},
        "own bounds": {"gradient_bound": np.full(SHAPE, 8.0 + 40 * number)},
    }.get(options, {})


def separate_batch(names, options):
    echoes = np.stack([ITEMS[name] for name in names], axis=1).astype(np.complex64)
    each = [maps_for(options, name) for name in names]
    maps = {key: np.stack([own[key] for own in each]) for key in each[0]}
    count = 3 if options == "three echoes" else 6
    return csi_gpu.separate(
        echoes[:count], SIX[:count], 3.0, spatial_dims=2, **maps, **OPTIONS[options]
    )


@functools.cache
def separate_alone(name, options):
    return separate_batch([name], options)


def warnings_about(item, batch):
    for warning in batch.warnings:
        named = re.match(r"Item ([\[\d\], ]+): (.*)", warning)
        if not named or f"[{item}]" in named[1]:
            yield named[2] if named else warning


@settings(max_examples=25)
@given(
    names=st.lists(st.sampled_from(list(ITEMS)), min_size=2, max_size=5, unique=True),
    at_once=st.integers(1, 5),
    options=st.sampled_from(list(OPTIONS)),
)
@example(names=list(ITEMS), at_once=12, options="defaults")
@example(names=list(ITEMS), at_once=12, options="three echoes")
@example(names=list(ITEMS)[::-1], at_once=12, options="own bounds")
@example(names=list(ITEMS), at_once=3, options="either sign")
@example(names=list(ITEMS), at_once=4, options="own starts")
@example(names=list(ITEMS), at_once=4, options="own masks and noise")
def test_an_item_gets_what_it_gets_alone(names, at_once, options):
    def plan_memory(*arguments, whole=job.plan_memory):
        return whole(*arguments)._replace(items_at_once=at_once)

    with mock.patch.object(job, "plan_memory", plan_memory):
        batch = separate_batch(names, options)
    assert batch.converged == all(separate_alone(name, options).converged for name in names)
    for item, name in enumerate(names):
        alone = separate_alone(name, options)
        if "cannot decide the sign" in "".join(alone.warnings):
            continue  # it takes the sign of the majority
        assert sorted(warnings_about(item, batch)) == sorted(alone.warnings), name
        close(batch.noise_std[item], alone.noise_std[0], rtol=1e-5)
        for key in MAPS:
            if getattr(alone, key) is not None:
                expected = getattr(alone, key)[..., 0, :, :]
                scale = max(1.0, np.abs(np.nan_to_num(expected * 1.0)).max())
                close(getattr(batch, key)[..., item, :, :], expected, 1e-5 * scale)
