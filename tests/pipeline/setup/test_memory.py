import numpy as np
import pytest

import csi_gpu
from benchmarks import profiling, references, scenarios
from benchmarks.scenarios import SIX
from csi_gpu import phantoms
from csi_gpu.backends import devices, limits
from csi_gpu.compiler import replay
from csi_gpu.compiler.base import buffers
from csi_gpu.pipeline import solve
from csi_gpu.pipeline.setup import memory
from tests.support import MAPS, close, least_budget, separate, share_right, small_body


def test_slabs_leave_no_seam_and_keep_to_the_budget():
    truth, echoes = small_body((60, 64, 64), 30.0, 2500.0)
    budget, whole = least_budget(echoes), separate(echoes)
    assert budget < 2.6 * echoes.nbytes
    pieced = separate(echoes, memory_budget=budget)
    for name in MAPS:
        close(
            getattr(pieced, name)[..., truth.mask],
            getattr(whole, name)[..., truth.mask],
            1e-3,
            1e-3,
        )
    assert profiling.peak_memory(lambda: separate(echoes, memory_budget=budget), echoes) <= budget


def test_the_maps_of_the_whole_volume_keep_to_the_budget():
    """With so many slices, the slab's allowance cannot hide a map too many."""
    echoes = small_body((320, 64, 64))[1]
    budget = least_budget(echoes)
    assert budget < 1.8 * echoes.nbytes
    for _ in ("compiles", "plans"):
        separate(echoes, memory_budget=budget)
    assert profiling.peak_memory(lambda: separate(echoes, memory_budget=budget), echoes) <= budget
    replay.plans.clear()
    assert profiling.peak_memory(lambda: separate(echoes, memory_budget=budget), echoes) <= budget


def test_a_bound_holds_across_slabs_and_within_the_budget():
    echoes = small_body((48, 48, 48), 30.0, 900.0)[1]
    budget = least_budget(echoes)

    def job():
        return separate(echoes, gradient_bound=14.0, memory_budget=budget)

    assert references.steepness(job().fieldmap).max() < 14.011
    assert profiling.peak_memory(job, echoes) <= budget


def test_the_correction_of_the_echoes_keeps_to_the_budget_too():
    truth, echoes = small_body((8, 56, 56))
    echoes = scenarios.with_readout_error(echoes)
    budget = least_budget(echoes)
    assert share_right(separate(echoes, memory_budget=budget), truth) == 1
    assert profiling.peak_memory(lambda: separate(echoes, memory_budget=budget), echoes) <= budget


def test_slabs_on_every_backend(on, monkeypatch):
    truth, echoes = small_body((20, 10, 12))
    monkeypatch.setattr(memory, "footprint", lambda *_: memory.Footprint(10**6, 0))
    result = separate(on(echoes), memory_budget=19 * 120 * 10**6)
    assert share_right(result, truth) == 1


def test_an_implant_that_spans_slabs_stays_silicone():
    species = ("water", "fat", "silicone")
    radius = np.sqrt(
        sum(axis**2 for axis in np.ix_(*(np.linspace(-1, 1, n) for n in (48, 40, 40))))
    )
    c = np.multiply.outer([0, 0, 1], radius < 0.8) + np.multiply.outer([0.8, 0.2, 0], radius >= 0.8)
    echoes = scenarios.with_noise(
        csi_gpu.forward(c.astype(np.complex64), csi_gpu.SignalModel(SIX, 3, species), 20, 30), 0.01
    )
    pieced = separate(echoes, species=species, memory_budget=least_budget(echoes, species=species))
    close(np.abs(pieced["silicone"]), c[2], 0.1)


def test_a_device_short_of_memory_works_in_slabs_or_refuses(monkeypatch):
    truth, echoes = small_body((60, 64, 64), 30.0, 2500.0)
    monkeypatch.setattr(devices, "free_memory", lambda _: 3 * echoes.nbytes)
    buffers.trim(0)
    assert share_right(separate(echoes), truth) > 0.99
    monkeypatch.setattr(devices, "free_memory", lambda _: echoes.nbytes)
    with pytest.raises(MemoryError, match=r"needs at least .* the device has"):
        separate(echoes)


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("CUDA out of memory. Tried to allocate")]
)
def test_running_out_of_memory_gives_advice(monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(solve, "locate", fail)
    with pytest.raises(MemoryError, match="memory_budget"):
        separate(phantoms.body((8, 8)).echoes(csi_gpu.SignalModel(SIX, 3)), conjugate=False)


def test_workers_that_share_a_host_each_plan_with_their_share(monkeypatch):
    echoes = small_body((60, 64, 64), 30.0, 2500.0)[1]
    monkeypatch.setattr(devices, "free_memory", lambda _: 10 * echoes.nbytes)
    separate(echoes)  # compiles
    alone = profiling.peak_memory(lambda: separate(echoes), echoes)
    with limits.shared_among(4):
        shared = profiling.peak_memory(lambda: separate(echoes), echoes)
    assert shared < 2.5 * echoes.nbytes < alone


def test_a_generous_budget_changes_no_correction():
    echoes = scenarios.with_readout_error(small_body((12, 64, 64))[1])
    close(separate(echoes, memory_budget=1e9).echo_errors, separate(echoes).echo_errors)


def test_the_corrections_of_a_batch_of_long_trains_keep_to_the_budget():
    times = scenarios.even(1.2, 0.8, 12)
    echoes = phantoms.body((24, 40, 44)).echoes(csi_gpu.SignalModel(times, 3.0), 50)

    def job():
        return csi_gpu.separate(echoes, times, 3.0, spatial_dims=2, memory_budget=20e6)

    for _ in ("compiles", "plans"):
        job()
    assert profiling.peak_memory(job, echoes) <= 20e6
