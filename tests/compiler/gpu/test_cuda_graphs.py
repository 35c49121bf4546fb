"""Plans as CUDA graphs, on the stand-in for the driver."""

import gc
import itertools
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from csi_gpu.backends.devices import to_host
from csi_gpu.compiler import policy, replay
from csi_gpu.compiler.gpu import graphs, queues
from csi_gpu.separation.result import MAPS
from tests.support import separate, small_body

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("stand_in")]

ECHOES = small_body()[1]
SCANS = [np.roll(ECHOES, shift, axis=-1) for shift in (0, 3, 7)]


@pytest.fixture(params=["cupy", "tensors"])
def upload(request):
    if request.param == "cupy":
        return request.getfixturevalue("cupy").asarray
    request.getfixturevalue("cuda_tensors")
    return request.getfixturevalue("torch").tensor


def maps_of(result):
    return {name: to_host(x).copy() for name in MAPS if (x := getattr(result, name)) is not None}


def as_written(echoes):
    replay.plans.clear()
    return maps_of(separate(echoes))


def test_graphs_follow_new_data_and_leave_earlier_results_alone(upload, stand_in):
    expected = [as_written(upload(scan)) for scan in SCANS]
    results = [separate(upload(scan)) for scan in SCANS * 2]
    for result, maps in zip(results, expected * 2, strict=True):
        np.testing.assert_equal(maps_of(result), maps)
    separate(upload(ECHOES))  # the scans do not share every plan
    stand_in.calls.clear()
    stand_in.launches.clear()
    separate(upload(ECHOES))
    assert sum(launch.in_graph for launch in stand_in.launches) > 100
    assert stand_in.calls["cuGraphLaunch"] < 10
    assert stand_in.calls["cuLaunchKernel"] <= 3
    assert stand_in.calls["cuGraphCreate"] == 0


def test_a_graph_gets_two_instances_at_most(upload, stand_in):
    """When it gets its second depends on the addresses that the allocator hands out."""
    replay.plans.clear()
    stand_in.calls.clear()
    held = [separate(upload(ECHOES)) for _ in range(6)]  # so each lies at new addresses
    instances = Counter(graph.origin for graph in stand_in.graphs.values() if graph.origin)
    assert max(instances.values()) == 2
    assert stand_in.calls["cuGraphInstantiate"] <= 2 * stand_in.calls["cuGraphCreate"]
    np.testing.assert_equal(maps_of(held[-1]), maps_of(held[0]))


def test_a_callers_writes_to_a_result_reach_no_later_call(upload):
    echoes = upload(ECHOES)
    expected = as_written(echoes)
    for _ in range(3):
        result = separate(echoes)
        np.testing.assert_equal(maps_of(result), expected)
        for name in expected:
            getattr(result, name)[...] = 1


def test_threads_share_a_graph(upload):
    expected = [as_written(upload(scan)) for scan in SCANS]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda scan: maps_of(separate(upload(scan))), SCANS * 3))
    np.testing.assert_equal(found, expected * 3)


def test_graphs_go_with_their_plans(cupy, stand_in):
    for _ in range(3):
        separate(cupy.asarray(ECHOES))
    assert stand_in.graphs
    replay.plans.clear()
    gc.collect()
    assert not stand_in.graphs


def run_thrice(echoes, warning):
    """Return the last call's log, once its maps have been compared with the first's."""
    with pytest.warns(RuntimeWarning, match=warning) as caught:
        first, _ = maps_of(separate(echoes)), separate(echoes)
    with policy.job(1) as log:
        np.testing.assert_equal(maps_of(separate(echoes)), first)
    assert (len(caught), log.engine) == (1, "cuda")
    assert warning in "".join(log.fallbacks)
    return log


def test_a_driver_without_graphs_gets_the_tight_loop(upload, stand_in, untried):
    with stand_in.failing("cuGraphInstantiate", stand_in.NOT_SUPPORTED, times=99):
        run_thrice(upload(ECHOES), "are no graphs")
    assert not any(launch.in_graph for launch in stand_in.launches)


def test_a_driver_that_ignores_updates_gets_the_tight_loop(cupy, untried, monkeypatch):
    update, turns = graphs.Graph._update, itertools.count()
    monkeypatch.setattr(graphs.Graph, "_update", lambda *a: next(turns) > 1 or update(*a))
    run_thrice(cupy.asarray(ECHOES), "are no graphs")


def test_a_device_that_plays_plans_wrongly_gets_single_launches(
    cupy, stand_in, untried, monkeypatch
):
    script = queues.CudaQueue.script
    monkeypatch.setattr(queues.CudaQueue, "script", lambda own, steps: script(own, steps[:1]))
    with stand_in.failing("cuGraphCreate", stand_in.NOT_SUPPORTED):
        run_thrice(cupy.asarray(ECHOES), "launched one by one")
