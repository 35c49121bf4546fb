"""Plans: they equal the stage as written, skip its Python, and stay out of its results."""

import threading
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import basic_indices

import csi_gpu
from benchmarks import faults, profiling, scenarios
from csi_gpu.backends.devices import to_host
from csi_gpu.compiler import arrays, policy, replay, runner
from csi_gpu.compiler.base.arguments import Handover
from csi_gpu.compiler.base.trace import Trace
from csi_gpu.compiler.base.trees import per_item, spread
from csi_gpu.compiler.fusion import kernel, revision
from csi_gpu.compiler.language import Direction
from csi_gpu.compiler.replay import replayed
from csi_gpu.data.fetching import bundle, fetch, fetch_record
from csi_gpu.data.reductions import find_quantiles
from csi_gpu.pipeline.setup.slabs import SlabReader
from tests.support import SIX, close, least_budget, separate, small_body

SHAPE = (3, 18, 21)
TRUTH, ECHOES = small_body(SHAPE)


@pytest.fixture(autouse=True)
def _compiled():
    with csi_gpu.fusion(True):
        yield


@kernel
def affine(xp, x, factor, offset):
    return x * factor + offset


@revision
def running(xp, carry, live, state):
    return carry + state, carry + state


@replayed
def stage(x, factor, offset, calls):
    calls()
    y = affine(affine(x[:, ::2], factor, offset), 2.0, offset)
    return {"y": affine(y, spread(arrays.dense(y[:, :1])), 0.0), "view": y[1:, 0]}


def maps_of(result):
    return {name: to_host(x) for name, x in vars(result).items() if type(x) is type(result.mask)}


def test_a_stage_runs_twice_and_its_plan_takes_new_data(on):
    random, calls = np.random.default_rng(0), []
    count = lambda: calls.append(None)  # noqa: E731
    for offset in (1.0, 1.0, 1.0, 1.0, 3.0):
        x, factor = random.standard_normal((2, 6)), random.standard_normal(2)
        found, y = stage(on(x), per_item(factor), offset, count), 2 * (x[:, ::2].T * factor).T
        y += 3 * offset
        close(found["y"], y * y[:, :1], 1e-5)
        close(found["view"], y[1:, 0], 1e-5)
    assert len(calls) == (5 if "strict" in type(on(x)).__module__ else 3)


@given(basic_indices((4, 3, 5), allow_newaxis=False))
def test_a_placeholders_views_lie_where_numpys_do(key):
    x = np.zeros((4, 3, 5), np.float32)
    whole, key = Trace(None, None).placeholder((x.shape, x.dtype)), np.index_exp[key]
    view, own = x[key if ... in key else (*key, ...)], whole[key]
    assert own.shape == view.shape
    if view.size:
        assert bool(own.address) == view.flags.c_contiguous
        assert not own.address or own.address - whole.address == view.ctypes.data - x.ctypes.data


def test_a_stage_that_reads_its_data_says_so_and_runs_as_written(monkeypatch):
    monkeypatch.setattr(policy, "_told", set())

    @replayed
    def sign(x):
        return affine(x, 1.0 if to_host(x).sum() > 0 else -1.0, 0.0)

    with pytest.warns(RuntimeWarning, match="stage sign is launched kernel by kernel") as caught:
        found = [sign(np.full((2, 2), value))[0, 0] for value in (1.0, 2.0, -3.0, -4.0)]
    assert (found, len(caught)) == ([1, 2, 3, 4], 1)
    with policy.job(1) as log:
        sign(np.ones((2, 2)))
    assert "stage sign" in "".join(log.fallbacks)


@pytest.mark.parametrize("error", [TimeoutError, KeyError, MemoryError])
def test_a_callers_error_passes_through_tracing_and_the_stage_is_planned_later(error):
    calls = []

    def fail_while_traced():
        calls.append(None)
        if len(calls) == 2:
            raise error

    arguments = (np.ones((2, 6)), 1.0, 1.0, fail_while_traced)
    stage(*arguments)
    with pytest.raises(error):
        stage(*arguments)
    for _ in range(3):
        close(stage(*arguments)["y"], np.full((2, 3), 25.0))
    assert len(calls) == 3


def test_what_is_handed_over_is_not_kept():
    @replayed
    def use_up(given):
        return affine(affine(given.pop(), 2.0, 0.0), 1.0, 1.0)

    for _ in range(3):
        held = Handover([np.ones((2, 2))])
        reference = weakref.ref(held[0])
        close(use_up(held), np.full((2, 2), 3.0))
        assert (reference(), held) == (None, [])


@pytest.mark.parametrize("axis", [-1, -2])
def test_an_item_that_is_switched_off_keeps_its_state(on, axis):
    ones, switches = np.ones((3, 20, 20), np.float32), per_item(np.array([0, 1, 0]))
    found = running(Direction(axis, False), on(ones), (on(ones), switches), on(ones.copy()))
    close(found, [ones[0], ones[1].cumsum(axis), ones[2]])


def test_quantiles_on_the_device_leave_out_the_largest_number(on):
    values = np.random.default_rng(0).permutation(9000).reshape(1, 3, 3000).astype(np.float32)
    values[0, 1, 101:] = values[0, 2] = np.finfo(np.float32).max
    expected = [np.sort(values[0, 0])[1500], np.median(values[0, 1, :101]), 0]
    close(fetch(find_quantiles(on(values), 0.5))[0], expected)


def test_one_wait_fetches_a_whole_record(torch):
    record = (torch.full((2, 1), 1.0), (torch.full((3, 2), 2.0), None))
    with profiling.counting() as counts:
        found = fetch_record(bundle(record))
    assert counts.waits == 1
    np.testing.assert_equal(found, (np.ones(2), (np.full((3, 2), 2.0), None)))


JOBS = {
    "default": {},
    "masked": {"mask": TRUTH.mask},
    "one organ": {"mask": TRUTH.labels == 4},
    "from a field": {"initial_fieldmap": TRUTH.fieldmap},
    "bound": {"gradient_bound": 200.0},
    "bipolar": {"bipolar": True},
    "batch": {"spatial_dims": 2, "conjugate": "auto"},
    "known noise": {"noise_std": 0.02},
    "progress": {"progress": True},
}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
def test_plans_of_one_scan_give_another_its_own_maps_exactly(on, name):
    other = 7 * faults.with_errors(ECHOES, faults.ECHO_ERRORS["two shots"])
    scans = [ECHOES, scenarios.with_readout_error(other), other]
    if "strict" in type(on(ECHOES)).__module__:
        pytest.skip("array-api-strict has no plans")
    expected = []
    for scan in scans:
        replay.plans.clear()
        expected.append(separate(on(scan), **JOBS[name]))
    found = [separate(on(scan), **JOBS[name]) for scan in scans * 2]
    for result, first in zip(found, expected * 2, strict=True):
        np.testing.assert_equal(maps_of(result), maps_of(first))
        assert (result.warnings, result.corrections) == (first.warnings, first.corrections)


def single_launches(monkeypatch, call):
    """Count the kernels that the third such call launches from Python."""
    for _ in range(2):
        with policy.job(1) as first:
            call()
    run, calls = runner.Kernel.run, []
    monkeypatch.setattr(runner.Kernel, "run", lambda *a: calls.append(None) or run(*a))
    with policy.job(1) as planned:
        call()
    assert (planned.launches, planned.fallbacks) == (first.launches, first.fallbacks)
    return len(calls)


@pytest.mark.parametrize(
    "name", ["default", "masked", "from a field", "batch", "bound", "progress"]
)
def test_a_planned_call_launches_next_to_nothing_from_python(monkeypatch, name):
    assert single_launches(monkeypatch, lambda: separate(ECHOES, **JOBS[name])) <= 3


def test_slabs_are_planned_too_and_give_the_same_maps(monkeypatch):
    echoes = small_body((60, 64, 64))[1]
    budget, counts, gather = least_budget(echoes), set(), SlabReader.gather
    monkeypatch.setattr(
        SlabReader,
        "gather",
        lambda own, *a, **k: counts.add(len(own.slabs)) or gather(own, *a, **k),
    )
    results = []

    def call():
        results.append(maps_of(separate(echoes, memory_budget=budget)))

    assert single_launches(monkeypatch, call) <= 3
    assert min(counts) > 1
    np.testing.assert_equal(results[-1], results[0])


def test_a_default_call_leaves_no_work_to_the_array_library(torch):
    echoes = torch.tensor(ECHOES)
    for _ in range(2):
        separate(echoes)
    with profiling.counting() as counts:
        separate(echoes)
    assert counts.operations == 0


@pytest.mark.parametrize(("name", "most"), [("default", 6), ("from a field", 7), ("masked", 8)])
def test_a_sound_scan_waits_seldom(torch, name, most):
    echoes, options = torch.tensor(ECHOES), {k: torch.tensor(x) for k, x in JOBS[name].items()}
    with profiling.counting() as counts:
        separate(echoes, **options)
    assert counts.waits <= most


def test_a_sparse_scan_is_not_taken_for_a_dense_one(torch):
    sparse = np.pad(ECHOES[:, 1], [(0, 0), (0, 100), (0, 100)])
    close(separate(torch.tensor(sparse)).noise_map, separate(sparse).noise_map, 1e-7)


def test_threads_play_one_plan_at_once():
    scans = [np.roll(ECHOES, shift, axis=-1) for shift in range(4)]
    expected, found = [separate(scan).pdff for scan in scans], {}

    def work(number):
        found[number] = [separate(scans[number]).pdff for _ in range(10)]

    threads = [threading.Thread(target=work, args=[number]) for number in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert all(np.array_equal(x, expected[number]) for number in range(4) for x in found[number])


def test_plans_are_bounded_in_number_and_hold_no_images(monkeypatch):
    monkeypatch.setattr(replay, "MOST_PLANS", 10)
    references = []
    for size in (8, 8, 8, 9, 9, 9, 10, 10, 10):
        echoes = ECHOES[:, 1, :size].copy()
        references += map(weakref.ref, (echoes, csi_gpu.separate(echoes, SIX, 3.0).pdff.base))
    del echoes
    assert len(replay.plans) == 10
    assert not any(reference() is not None for reference in references)
