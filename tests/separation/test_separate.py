import dataclasses

import numpy as np
import pytest
from array_api_compat import device

import csi_gpu
from benchmarks import references, scenarios
from benchmarks.scenarios import SIX, even
from csi_gpu import SeparationWarning, phantoms
from csi_gpu.backends.devices import to_host
from csi_gpu.separation.result import MAPS as DECLARED_MAPS
from tests.support import MAPS, MODEL, UNEVEN, close, separate, share_right, signal, small_body


@pytest.mark.parametrize("shape", [(22, 27), (3, 18, 21)])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_every_backend_agrees_and_keeps_library_device_and_precision(on, shape, dtype):
    truth, echoes = small_body(shape)
    data = on(echoes.astype(dtype))
    result = separate(data)
    with csi_gpu.fusion(False):
        reference = separate(echoes)
    close(to_host(result.pdff)[truth.mask], reference.pdff[truth.mask], 1e-3)
    assert share_right(result, truth) == 1
    assert result.fused == (on.name != "strict")
    for name in MAPS:
        values = getattr(result, name)
        assert (type(values), device(values), tuple(values.shape[-len(shape) :])) == (
            type(data),
            device(data),
            shape,
        )
        assert np.finfo(to_host(values).dtype).bits == np.finfo(dtype).bits
    close(data, echoes)


@pytest.mark.parametrize("factor", [1e-12, 1e12, 3e-30 * np.exp(2j)])
def test_the_signals_scale_does_not_matter(on, factor):
    truth, echoes = small_body()
    plain, scaled = separate(echoes), separate(on((echoes * factor).astype(np.complex64)))
    close(to_host(scaled.pdff)[truth.mask], plain.pdff[truth.mask], 1e-3)
    close(to_host(scaled.water)[truth.mask] / factor, plain.water[truth.mask], 1e-3)
    assert scaled.noise_std / abs(factor) == pytest.approx(plain.noise_std, rel=0.01)


def test_without_noise_the_maps_are_exact_even_with_unrelated_phases():
    truth = phantoms.body((40, 48), field_span=3000)
    c = truth.concentrations * np.array([1j, np.exp(0.4j)])[:, None, None]
    result = separate(signal(MODEL, c, truth.fieldmap, truth.r2star))
    close(result.concentrations, c, 1e-8)
    close(result.fieldmap, truth.fieldmap * truth.mask, 1e-6)
    close(result.r2star, truth.r2star, 1e-6)
    assert result.converged
    assert result.bound_violation == 0


def test_the_result_is_frozen_and_knows_its_species():
    result = separate(small_body()[1], species=("fat_one_peak", "water"))
    assert np.array_equal(result["water"], result.concentrations[1])
    assert np.array_equal(result.fat, result["fat_one_peak"])
    with pytest.raises(KeyError, match="has fat_one_peak, water"):
        result["silicone"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pdff = None


def test_water_alone_maps_the_field():
    truth = phantoms.vials((30, 30), [0], field_span=1500)
    result = separate(truth.echoes(MODEL, 100), species=["water"])
    assert result.pdff is result.fat is None
    close(result.fieldmap[truth.mask], truth.fieldmap[truth.mask], 3)


def test_own_species_own_matrix_and_temperature_agree():
    truth, cold = phantoms.vials((40, 40)), csi_gpu.Species("cold oil", [-3.54])
    model = csi_gpu.SignalModel(SIX, 3.0, ("water", cold))
    choices = [
        {"species": ("water", cold)},
        {"species": ("water", "fat_one_peak"), "temperature": 23},
        {"species": csi_gpu.SignalModel.from_matrix(SIX, model.matrix, ["water", "fat"])},
    ]
    for options in choices:
        close(separate(truth.echoes(model), **options).pdff, truth.pdff, 1e-4)


def test_echoes_may_come_in_any_order():
    echoes, order = small_body()[1], [3, 0, 5, 1, 4, 2]
    close(csi_gpu.separate(echoes[order], SIX[order], 3.0).pdff, separate(echoes).pdff)


@pytest.mark.parametrize("shape", [(), (9,), (1, 1), (9, 1), (4, 1, 1)])
def test_degenerate_shapes(shape):
    echoes = signal(
        MODEL, np.multiply.outer([0.8, 0.2], np.ones(shape)), np.full(shape, 50.0), 40.0
    )
    close(separate(echoes).pdff, np.full(shape, 0.2), 1e-6)


def test_unusable_voxels_are_counted_zeroed_and_harmless(on):
    truth, echoes = small_body()
    spoiled = echoes.copy()
    spoiled[2, 10, 8], spoiled[0, 11, 13], spoiled[:, 12, 18], spoiled[:, 8, 9] = (
        np.nan,
        np.inf,
        0,
        1e30,
    )
    bad = (spoiled != echoes).any(axis=0)
    result = separate(on(spoiled))
    assert result.excluded == 4
    assert np.array_equal(to_host(result.mask), ~bad)
    for name in (*MAPS, "swap_confidence"):
        assert np.isfinite(to_host(getattr(result, name))).all()
        assert not to_host(getattr(result, name))[..., bad].any()
    close(to_host(result.pdff)[truth.mask & ~bad], separate(echoes).pdff[truth.mask & ~bad], 1e-3)


def test_an_empty_image_warns():
    with pytest.warns(SeparationWarning, match="No voxel"):
        result = separate(np.zeros((6, 8, 8), np.complex64))
    assert result.excluded == 64
    assert not result.pdff.any()


def test_a_mask_limits_the_fit(on):
    truth, echoes = small_body()
    result = separate(on(echoes), mask=truth.labels)
    assert result.excluded == 0
    assert not to_host(result.fieldmap)[~truth.mask].any()
    assert share_right(result, truth) == 1


def test_a_small_object_in_a_large_empty_volume():
    truth, small = small_body((22, 27))
    echoes = np.zeros((6, 20, 200, 200), np.complex64)
    echoes[:, 7, 50:72, 60:87] = 1e-9 * small
    close(separate(echoes).pdff[7, 50:72, 60:87][truth.mask], truth.pdff[truth.mask], 0.05)


@pytest.mark.parametrize("bound", [8.0, "map"])
def test_a_callers_bound_holds(bound):
    truth, echoes = small_body()
    bound = np.where(truth.mask, 8.0, np.inf) if bound == "map" else bound
    result = separate(echoes, gradient_bound=bound)
    excess = (references.steepness(result.fieldmap) - bound).max()
    assert -0.1 < excess < 0.02
    assert result.bound_violation == pytest.approx(max(excess, 0), abs=1e-3)


def test_the_automatic_bound_calms_weak_voxels_only():
    weak, strong = (scenarios.uniform(0.2, 40, (40, 40)).echoes(MODEL, snr) for snr in (3, 50))
    assert separate(weak).fieldmap.std() < 0.75 * separate(weak, gradient_bound=None).fieldmap.std()
    close(separate(strong).pdff, separate(strong, gradient_bound=None).pdff, 1e-5)
    assert separate(strong, gradient_bound=None).gradient_bound is None


def test_a_previous_fieldmap_replaces_the_start_and_sets_the_period(on):
    truth, echoes = small_body()
    result = separate(on(echoes), initial_fieldmap=on((truth.fieldmap + 1030).astype(np.float32)))
    close(to_host(result.fieldmap)[truth.mask], truth.fieldmap[truth.mask] + 1000, 5)


def test_each_part_is_unwrapped_onto_the_period_nearest_zero(on):
    truth = phantoms.limbs((30, 44), field_span=0)
    y, x = scenarios.plane(truth.labels.shape)
    expected = 1600 * y + np.where(x < 0, 300, -200)
    echoes = dataclasses.replace(truth, fieldmap=expected + np.where(x < 0, 2000, -1000)).echoes(
        MODEL, 100
    )
    result = separate(on(echoes))
    close(to_host(result.fieldmap)[truth.mask], expected[truth.mask], 5)
    refit = csi_gpu.forward(result.concentrations, MODEL, result.fieldmap, result.r2star)
    close(np.linalg.norm(to_host(refit) - echoes, axis=0), result.residual, 1e-4)


def test_unwrapping_follows_a_winding_part():
    tube = np.zeros((61, 40), bool)
    tube[::6], tube[1::6] = True, True
    path = np.zeros(tube.shape)
    for turn, row in enumerate(range(0, 60, 6)):
        end = -1 if turn % 2 == 0 else 0
        tube[row : row + 6, end] = True
        path[row : row + 6] = 39 * turn + (np.arange(40) if end else np.arange(40)[::-1])
    tube[60] = False
    field = 30 * (path - path[tube].mean())
    result = separate(
        signal(MODEL, np.multiply.outer([0.8, 0.2], tube), field, 40.0).astype(np.complex64)
    )
    close(result.fieldmap[tube], field[tube], 0.1)


def test_echoes_in_phase_warn():
    times = even(2.3, 2.3, 6)
    with pytest.warns(SeparationWarning, match="badly conditioned"):
        csi_gpu.separate(
            phantoms.body((20, 20)).echoes(csi_gpu.SignalModel(times, 3.0), 200), times, 3.0
        )


def test_progress_shows_a_bar(capsys):
    separate(small_body()[1], progress=True)
    assert "Separating" in capsys.readouterr().err


GOOD = small_body()[1]
IN_PHASE = np.arange(1, 7) / (3.4 * 42.58 * 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"echoes": np.abs(GOOD)}, "real .* complex data with phase"),
        ({"echoes": np.abs(GOOD).astype(complex)}, "carry no phase"),
        ({"echoes": np.moveaxis(GOOD, 0, -1)}, "echo_axis=2"),
        ({"echoes": GOOD[:5]}, "one echo time for each"),
        ({"echoes": GOOD[:, :0]}, "no voxels"),
        ({"echoes": "scan.mat"}, "csi_gpu.load"),
        ({"echo_times": SIX * 1000}, "milliseconds"),
        ({"field_strength": 127.7}, "MHz"),
        ({"echoes": GOOD[:1], "echo_times": SIX[:1]}, "Too few echoes"),
        (
            {"echoes": GOOD[:3], "echo_times": SIX[:3], "species": ("water", "fat", "silicone")},
            "at least 4",
        ),
        ({"echo_times": IN_PHASE, "species": ("water", "fat_one_peak")}, "cannot tell the species"),
        ({"gradient_bound": -1}, "negative"),
        ({"gradient_bound": "tight"}, "'auto', None"),
        ({"mask": np.ones((27, 22))}, r"mask has shape \(27, 22\)"),
        ({"initial_fieldmap": np.ones(5)}, "initial_fieldmap has shape"),
        ({"voxel_size": (5, 1, 1)}, "2 spatial axes"),
        ({"voxel_size": (0, 1)}, "positive"),
        ({"conjugate": "maybe"}, "True, False or 'auto'"),
        ({"bipolar": [1, -1]}, "each of the 6 echoes"),
        ({"echoes": GOOD[:3], "echo_times": SIX[:3], "bipolar": True}, "at least 4 echoes"),
        ({"echo_correction": "always"}, "True, False or 'auto'"),
        ({"echoes": GOOD[:3], "echo_times": SIX[:3], "echo_correction": True}, "at least 4 echoes"),
        ({"noise_std": np.ones(5)}, "noise_std has shape"),
        ({"noise_std": np.full((22, 27), np.inf)}, "infinite in places"),
        ({"noise_std": -1}, "zero or more"),
        ({"coil_axis": 0}, "axis of the coils"),
        ({"fixed_r2star": -5}, "zero or more"),
        ({"species": MODEL, "temperature": 20}, "when you build the model"),
        ({"species": MODEL, "echo_times": 2 * SIX}, "other echo times"),
    ],
)
def test_bad_input_names_cause_and_remedy(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        csi_gpu.separate(**{"echoes": GOOD, "echo_times": SIX, "field_strength": 3.0, **changes})


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
@pytest.mark.parametrize("times", [even(1.1, 1.1, 12), SIX, SIX[:3], SIX[:2], UNEVEN.echo_times])
def test_a_background_rounded_to_mostly_zeros_spoils_nothing(times):
    """A voxel with one non-zero echo fits every field equally."""
    truth = phantoms.body((96, 96))
    echoes = np.round(100 * truth.echoes(csi_gpu.SignalModel(times, 3.0), snr=400))
    result = csi_gpu.separate(echoes, times, 3.0)
    assert all(np.isfinite(x).all() for name in MAPS if (x := getattr(result, name)) is not None)
    assert np.abs(result.fieldmap).max() < 10_000
    assert share_right(result, truth) > 0.99
    assert len(times) == 2 or np.median(result.swap_confidence[truth.mask]) > 0.9


def test_a_model_of_another_field_strength_is_used_and_named():
    with pytest.warns(csi_gpu.SeparationWarning, match="SignalModel is for 3 T") as caught:
        result = csi_gpu.separate(small_body()[1], SIX, 1.5, MODEL)
    assert (result.field_strength, caught[0].filename) == (3, __file__)
    assert not csi_gpu.Species("silicone oil", [-4.9]).is_fat
    with pytest.raises(TypeError, match="not iterable"):
        list(result)


def test_the_gaps_of_a_given_field_are_searched():
    truth = scenarios.uniform(0.2, 40, (12, 12))
    echoes = scenarios.with_field(truth.echoes(MODEL, 200), SIX, 370)
    start = np.full((12, 12), 400.0)
    start[:, 6:] = np.nan
    result = separate(echoes, initial_fieldmap=start)
    close(result.fieldmap, 400, 3)
    close(result.pdff, 0.2, 0.02)


def test_every_map_that_is_declared_for_it_is_computed():
    result = separate(small_body()[1])
    declared = [name for name, info in DECLARED_MAPS.items() if info.made_by == "separate"]
    assert [name for name in declared if getattr(result, name) is None] == []
