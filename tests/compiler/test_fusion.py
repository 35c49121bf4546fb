import contextlib
import math
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import csi_gpu
from csi_gpu.backends.devices import to_host
from csi_gpu.compiler import policy
from csi_gpu.compiler.base import symbolic, threads
from csi_gpu.compiler.base.trees import Constants, Table, coarse, per_item
from csi_gpu.compiler.fusion import kernel, revision, sweep
from csi_gpu.compiler.language import (
    Direction,
    fold,
    needed_where,
    only_where,
    pack,
    partial_sums,
    position,
    shift,
    stack,
    thinned,
)
from csi_gpu.data.fetching import fetch
from csi_gpu.data.reductions import finish_sums
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.arithmetic import Complex
from tests.support import MODEL, close, separate, small_body, voxels

SHAPES = [(1, 1, 1), (3, 17, 33), (2, 3, 5, 16), (2, 2, 700)]


@kernel
def elementary(xp, x):
    return xp.sin(x), xp.cos(x), xp.exp(x * 0.1)


@kernel
def mixed(xp, z, x, flag, scale, constants, table):
    near = shift(xp, shift(xp, x, -1, 1) * x, -3, -1) + shift(
        xp, xp.where(flag, xp.imag(z), 0.0), -2, 1
    )
    looped = fold(xp, lambda carry, row: carry * row[0] + row[1] * x, xp.real(z), table)
    return pack(xp, (near * scale, looped + constants[0])), ~flag | (x > 0)


@sweep
def running(xp, carry, x, decay):
    return carry * decay + x, [carry * decay + x]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-7), (np.float64, 1e-15)])
def test_polynomials_match_the_library(on, dtype, tolerance):
    x = np.linspace(-200, 200, 20001).astype(dtype)
    sine, cosine, exponential = elementary(on(x))
    close(sine, np.sin(x.astype(float)), tolerance)
    close(cosine, np.cos(x.astype(float)), tolerance)
    close(exponential, np.exp((x * dtype(0.1)).astype(float)), rtol=tolerance)


@pytest.mark.parametrize("shape", SHAPES)
def test_shifts_loops_and_kinds_of_array(on, shape):
    x, re, im = np.random.default_rng(0).standard_normal((3, *shape), np.float32)
    flag = re > 0
    arrays = map(on, (re + 1j * im, x, flag))
    packed, flags = mixed(*arrays, 2.0, Constants((5.0,)), Table([[2, 3], [0.5, 1]]))
    near = np.zeros(shape)
    near[..., 1:, :, :-1] += (x[..., 1:] * x[..., :-1])[..., :-1, :, :]
    near[..., :-1, :] += (im * flag)[..., 1:, :]
    close(packed, 2 * near + 1j * (re + 2.5 * x + 5), 1e-5)
    assert np.array_equal(to_host(flags), ~flag | (x > 0))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("axis", [-1, -2, -3])
@pytest.mark.parametrize("reverse", [False, True])
def test_sweeps(on, shape, axis, reverse):
    x = np.random.default_rng(0).standard_normal(shape, np.float32)
    turn = (lambda a: np.flip(a, axis)) if reverse else (lambda a: a)
    (found,) = running(Direction(axis, reverse), on(x), on(x), decay=1.0)
    close(found, turn(np.cumsum(turn(x), axis)), 1e-4)


@kernel
def guarded(xp, x, live, table):
    def halve(carry, row):
        return only_where(xp, carry > 1, carry * row[0] + xp.abs(x) * 1e-3, carry)

    near = only_where(xp, x > 0, shift(xp, x, -3, 1) * x, -x)
    return only_where(xp, live > 0, [fold(xp, halve, 8 * x, table), near]), shift(xp, near, -1, 1)


def in_runs(shape):
    """Live but for whole rows, long runs and single voxels."""
    live = np.random.default_rng(1).random(shape, np.float32) > 0.1
    live[..., 1::2, 16:300], live[..., 4:, :16] = False, False
    return live.astype(np.float32)


@pytest.mark.parametrize("shape", [*SHAPES, (2, 3, 37, 20)])
def test_guarded_work_gives_what_where_does(on, shape):
    x, live = np.random.default_rng(0).standard_normal(shape, np.float32), in_runs(shape)
    (halved, near), moved = guarded(on(x), on(live), Table([[0.5]] * 3))
    expected, ahead = 8 * x, np.zeros_like(x)
    for _ in range(3):
        expected = np.where(expected > 1, expected / 2 + abs(x) * 1e-3, expected)
    ahead[..., :-1, :, :] = x[..., 1:, :, :]
    close(halved, expected * live, 1e-5)
    close(near, np.where(x > 0, ahead * x, -x) * live, 1e-5)
    close(moved[..., :-1], np.where(x > 0, ahead * x, -x)[..., 1:], 1e-5)


@revision
def counting(xp, carry, live, state):
    return carry + state, carry + state


@pytest.mark.parametrize("axis", [-1, -2, -3])
@pytest.mark.parametrize("reverse", [False, True])
def test_a_revision_breaks_its_lines_where_nothing_is_live(on, axis, reverse):
    live = in_runs((3, 21, 50))
    expected, carry = np.ones_like(live), 0
    lines, flags = (np.moveaxis(x, axis, 0)[:: -1 if reverse else 1] for x in (expected, live))
    for line, flag in zip(lines, flags, strict=True):
        carry = (carry + 1) * flag
        line[...] = np.maximum(carry, 1)
    state = on(np.ones_like(live))
    close(counting(Direction(axis, reverse), state, on(live), state), expected)


def test_a_kernel_leaves_the_processor_keeping_tiny_numbers():
    elementary(np.ones(3, np.float32))
    assert np.float32(1e-30) * np.float32(1e-10) > 0


@kernel
def itemwise(xp, x, own):
    places = [position(xp, x, axis) for axis in (-3, -2, -1)]
    planes = [x * own[0] + own[1], shift(xp, places[2], -1, 1), *places]
    return stack(xp, planes), partial_sums(xp, planes)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (3, 2, 17, 33), (2, 1, 3, 5000)])
def test_items_places_stacks_and_sums(on, shape):
    x, own = np.random.default_rng(0).standard_normal(shape), np.arange(2.0 * shape[0])
    z, y, across = np.indices(shape)[1:]
    gain, offset = own.reshape(2, -1, 1, 1, 1)
    expected = np.stack([x * gain + offset, (across + 1) % shape[-1], z, y, across])
    planes, sums = itemwise(on(x), per_item(own.reshape(2, -1).T))
    close(planes, expected, 1e-12)
    close(fetch(finish_sums(sums)), expected.sum(axis=(2, 3, 4)), 1e-9)
    for axis in (-1, -2):
        (found,) = running(Direction(axis, False), on(x), on(x), per_item(1.0 * (own[::2] > 0)))
        close(found, np.where(gain > 0, np.cumsum(x, axis), x), 1e-9)


@kernel
def halving(xp, x, z, own, axes):
    moved = [shift(xp, x, axis, step) for axis in (-3, -2, -1) for step in (-1, 1, 2)]
    places = [position(xp, x, axis) for axis in (-3, -2, -1)]
    return thinned(xp, [stack(xp, [x * own, *moved, *places]), shift(xp, xp.imag(z), -1, 1)], axes)


@kernel
def doubling(xp, like, x, z, own):
    moved = [shift(xp, x, axis, step) for axis in (-3, -2, -1) for step in (-1, 1, 2)]
    return stack(xp, [like + x * own, *moved]), shift(xp, xp.imag(z), -1, 1)


def moved(x):
    padded = np.pad(x, [(0, 0), *[(2, 2)] * 3])
    rolled = (np.roll(padded, -step, axis) for axis in (1, 2, 3) for step in (-1, 1, 2))
    return [each[:, 2:-2, 2:-2, 2:-2] for each in rolled]


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 6, 33), (3, 4, 5, 70)])
@pytest.mark.parametrize("axes", [(-1, -2), (-2, -3), (-1,)])
def test_a_kernel_can_write_and_read_blocks_of_voxels(on, shape, axes):
    x, own = np.random.default_rng(0).standard_normal(shape, np.float32), 1.0 + np.arange(shape[0])
    every_other = (..., *(slice(None, None, 1 + (axis in axes)) for axis in (-3, -2, -1)))
    gain = own.reshape(-1, 1, 1, 1)
    planes, imag = halving(on(x), on(1j * x), per_item(own), axes)
    close(planes, np.stack([x * gain, *moved(x), *np.indices(shape)[1:]])[every_other], 1e-5)
    close(imag, moved(x)[7][every_other])

    blocks = x[every_other].copy()
    twice = blocks[np.ix_(*(np.arange(n) // (1 + (i - 4 in axes)) for i, n in enumerate(shape)))]
    planes, imag = doubling(on(x), *coarse([on(blocks), on(1j * blocks)], axes), per_item(own))
    close(planes, np.stack([x + twice * gain, *moved(twice)]), 1e-5)
    close(imag, moved(twice)[7])


def test_a_coarse_plane_of_another_size_is_refused():
    x = np.ones((1, 1, 4, 4), np.float32)
    with pytest.raises(ValueError, match="cannot cover"):
        doubling(x, *coarse([x, 1j * x], (-1, -2)), 1.0)


def test_arguments_that_only_look_alike_get_their_own_code():
    @kernel
    def describe(xp, x, other):
        return x + (7 if other is None else 10 * other if isinstance(other, int) else other)

    x = np.ones(3, np.float32)
    others = (1, 1.0, None, x, x.astype(float), 2, np.float64(1), 1)
    assert [describe(x, other)[0] for other in others] == [11, 2, 8, 2, 2, 21, 2, 11]


def test_the_switch_runs_the_eager_reference_and_says_so():
    echoes = small_body()[1]
    fused = separate(echoes)
    with csi_gpu.fusion(False):
        eager = separate(echoes)
    assert (fused.fused, fused.engine) == (True, "llvm")
    assert (eager.fused, eager.engine) == (False, "eager (fusion is switched off)")


def test_threads_do_not_change_the_answer():
    echoes = small_body((8, 96, 96))[1]
    with threads.at_most(1):
        alone = separate(echoes).pdff
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(separate, [echoes] * 3):
            assert np.array_equal(result.pdff, alone)


def test_recycling_never_touches_memory_that_is_still_in_use():
    x = np.ones(100_000, np.float32)
    view = elementary(x)[0][5:10]
    others = [elementary(2 * x) for _ in range(3)]
    assert not any(np.shares_memory(view, array) for result in others for array in result)
    close(view, np.sin(1), 1e-6)


def test_new_echo_times_need_no_new_compile():
    echoes, _, fieldmap, r2star = voxels()
    csi_gpu.residual(echoes, MODEL, fieldmap, r2star)
    with policy.job(1) as job:
        csi_gpu.residual(echoes, csi_gpu.SignalModel(MODEL.echo_times * 1.7, 1.5), fieldmap, r2star)
    assert job.fused
    assert job.compile_seconds == 0


MISTAKES = """
from typing import Any
from csi_gpu.compiler.language import Direction
from csi_gpu.kernels.fit import steps; from csi_gpu.kernels.fieldmap import confidence
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.wrapping import Wrapping

def calls(s: Signals, x: Any, goal: steps.Objective, wrapping: Wrapping) -> None:
    steps.step(s, x, x, goal)
    steps.step(s, x, x)  # missing
    steps.step(s, x, goal, x)  # misplaced
    steps.step(s, x, x, goal, lenght=x)  # misspelt
    steps.unsettled(x, x, x, 1.0, x, 2.0)  # a number for an array
    confidence.pool(Direction(-1, False), [x], x, x, x, wrapping)
    confidence.pool(Direction(-1, False), [x], x, x, wrapping, x)  # misplaced in a sweep
"""


@pytest.mark.slow
def test_mypy_rejects_wrong_kernel_calls(tmp_path):
    (tmp_path / "calls.py").write_text(MISTAKES)
    api = pytest.importorskip("mypy.api")
    with contextlib.chdir(Path(__file__).parents[2]):
        report = api.run([str(tmp_path / "calls.py")])[0]
    rejected = {int(number) for number in re.findall(r"calls.py:(\d+): error", report)}
    assert rejected == {n for n, line in enumerate(MISTAKES.splitlines(), 1) if "#" in line}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, 8),
        ({"OMP_NUM_THREADS": "3"}, 3),
        ({"OMP_NUM_THREADS": "3", "NUMBA_NUM_THREADS": "5"}, 5),
        ({"NUMBA_NUM_THREADS": "5", "CSI_GPU_THREADS": "6"}, 6),
        ({"CSI_GPU_THREADS": "64"}, 8),
        ({"CSI_GPU_THREADS": "", "NUMBA_NUM_THREADS": "2"}, 2),
    ],
)
def test_the_environment_limits_the_threads(monkeypatch, settings, expected):
    monkeypatch.setattr(threads, "cores", lambda: 8)
    monkeypatch.setattr(os, "environ", settings)
    assert threads.available() == expected


@kernel
def sparse_squares(xp, x):
    return needed_where(xp, x > 0, x * x)


def test_outputs_are_right_wherever_they_are_needed(on):
    x = np.random.default_rng(0).standard_normal((3, 5, 70)).astype(np.float32)
    x[1], x[2, :, :40] = -1, -1
    with csi_gpu.fusion(True):
        close(to_host(sparse_squares(on(x)))[x > 0], x[x > 0] ** 2, rtol=1e-6)


def test_a_record_is_not_taken_for_a_tuple_of_its_length():
    x, flag = np.ones((1, 1, 2, 2)), per_item(np.ones(1))
    for pair in ((x, x), Complex(x, x), (x, x)):
        assert type(statistics.either(flag, pair, pair)) is type(pair)


UNSUPPORTED = {
    "xp.log": lambda xp, x: xp.log(x),
    "**": lambda xp, x: x**2,
    "== or !=": lambda xp, x: xp.where(x == 0, 1.0, x),
    "an index": lambda xp, x: x[0],
    "image data as a Python number": lambda xp, x: math.sqrt(x),
}


@pytest.mark.parametrize("name", UNSUPPORTED)
def test_an_unsupported_operation_is_named(name):
    with pytest.raises((TypeError, AttributeError), match=f"cannot use {re.escape(name)}.*sqrt"):
        kernel(UNSUPPORTED[name])(np.ones((2, 2)))


def test_the_page_for_contributors_lists_the_operations(request):
    page = (request.config.rootpath / "docs/contributing.md").read_text("utf-8").replace("\\", "")
    assert f"`{' '.join(symbolic.OPERATORS)}`" in page
    for name in symbolic.FUNCTIONS:
        assert f"`{name}`" in page
        assert callable(getattr(symbolic.Recorder, name))
