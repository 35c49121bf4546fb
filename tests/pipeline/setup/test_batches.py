"""A batch is one job, and gives each item the maps that it gets alone."""

import warnings

import numpy as np
import pytest

import csi_gpu
from benchmarks import faults, profiling, scenarios
from csi_gpu.compiler import policy
from tests.support import MAPS, MODEL, close, least_budget, separate, small_body

SHAPE = (40, 44)


def slices(count):
    return np.moveaxis(small_body((count, *SHAPE))[1], 1, 0)


def mixed_items():
    """Every item takes another way through the stages."""
    plain, errors = small_body(SHAPE)[1], faults.ECHO_ERRORS
    sparse = plain * (np.arange(SHAPE[0]) // 6 == 3)[:, None]
    return [
        plain,
        1e4 * small_body(SHAPE, 15.0)[1],
        faults.with_errors(plain, errors["two shots"]),
        sparse,
        faults.with_errors(plain, errors["bipolar, 3 rad"]),
        0 * plain,
        faults.liver_of(0.05, 1000, SHAPE).echoes(MODEL, 20),
        plain[[1, 0, 2, 3, 4, 5]],
        plain + 0.3,
        small_body(SHAPE, 20.0, 4000.0)[1],
    ]


def assert_as_alone(items, on=np.asarray, maps=None, **options):
    """`items` are slices, or volumes; `maps` has a list for each further argument."""
    items, maps = [np.asarray(item, np.complex64) for item in items], maps or {}
    lifted = [x if x.ndim == 4 + ("coil_axis" in options) else x[..., None, :, :] for x in items]
    stacked = {name: np.stack(x)[:, None] for name, x in maps.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", csi_gpu.SeparationWarning)
        batch = separate(on(np.stack(lifted, axis=-4)), **stacked, **options)
        options.pop("memory_budget", None)
        for i, item in enumerate(lifted):
            alone = separate(on(item), **{name: x[i] for name, x in stacked.items()}, **options)
            for name in (*MAPS, "swap_confidence"):
                close(getattr(batch, name)[..., i, :, :, :], getattr(alone, name), 1e-5, 1e-5)
            assert batch.noise_std[i] == pytest.approx(alone.noise_std, rel=1e-5)
            said = " ".join(batch.warnings)
            assert all(note in said or "No voxel" in note for note in alone.warnings)
    return batch


def test_items_keep_their_own_scale_and_noise(on):
    first = small_body((2, 12, 14))[1]
    assert_as_alone([first, 1000 * first[:, ::-1]], on)


def test_items_that_need_different_things():
    batch = assert_as_alone(mixed_items())
    assert batch.echo_errors.any(axis=(1, 2, 3))[:7].tolist() == [i in (2, 4) for i in range(7)]
    assert any(note.startswith("Item [7]") and "order 2, 1, 3" in note for note in batch.warnings)
    assert any(note.startswith("Item [8]") and "offset" in note for note in batch.warnings)


def test_items_keep_their_own_maps_and_stop_on_their_own():
    truth, count = small_body(SHAPE)[0], 3
    maps = {
        "mask": [truth.mask, truth.labels == faults.LIVER, ~truth.mask | truth.mask],
        "gradient_bound": [np.full(SHAPE, bound) for bound in (8.0, 500.0, 30.0)],
        "noise_std": [np.full(SHAPE, sigma) for sigma in (0.01, 0.1, 0.02)],
    }
    assert_as_alone(slices(count), maps=maps)


def test_items_keep_their_own_reference_coil():
    coils = scenarios.through_coils(small_body(SHAPE)[1])
    assert_as_alone([coils, 50 * coils[:, ::-1]], coil_axis=1)


def test_items_whose_slices_differ_take_their_own_plane():
    smooth = small_body((12, 14, 16))[1]
    rough = smooth * np.exp(2j * np.random.default_rng(0).standard_normal((6, 12, 1, 1)))
    assert_as_alone([smooth, rough, smooth], voxel_size=(1.0, 1.1, 1.2))


def test_any_number_of_batch_axes():
    result = separate(np.moveaxis(slices(6), 0, 1).reshape(6, 2, 3, 1, *SHAPE))
    assert result.concentrations.shape == (2, 2, 3, 1, *SHAPE)
    assert result.noise_std.shape == (2, 3)
    close(result.pdff[1, 0, 0], separate(slices(6)[3]).pdff)


def test_a_batch_goes_in_groups_that_keep_to_the_budget():
    items = slices(24)
    echoes = np.stack(items, axis=1)[:, :, None]
    budget = 1.5 * least_budget(echoes)
    assert profiling.peak_memory(lambda: separate(echoes), echoes) > budget
    assert profiling.peak_memory(lambda: separate(echoes, memory_budget=budget), echoes) <= budget
    assert_as_alone(items, memory_budget=budget)


@pytest.mark.parametrize("error", ["none", "two shots"])
def test_a_batch_launches_and_waits_as_often_as_one_item(torch, error):
    item = faults.with_errors(small_body(SHAPE)[1], faults.ECHO_ERRORS[error])[:, None]

    def counted(echoes):
        with policy.job(1) as job, profiling.counting() as counts:
            separate(echoes)
        return job.launches.total(), counts.waits

    scaled = np.stack([item * 2.0**power for power in range(8)], axis=1)
    assert counted(torch.tensor(scaled)) == counted(torch.tensor(item))


def test_an_item_of_the_other_sign_is_conjugated_alone(tmp_path):
    echoes = small_body(SHAPE)[1][:, None]
    batch = np.stack([echoes, echoes, echoes.conj()], axis=1)
    result = separate(batch, conjugate="auto")
    close(result.pdff[2], result.pdff[0], 1e-5)
    csi_gpu.save_result(result, tmp_path, formats=["npz"])
    close(csi_gpu.correct_echoes(batch, csi_gpu.load_result(tmp_path))[:, 2], echoes, 1e-6)
    with pytest.warns(csi_gpu.SeparationWarning, match=r"Item \[2\]: The conjugate"):
        assert not separate(batch).pdff_valid[2].any()


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
def test_an_empty_item_hides_no_misfit():
    spoilt = small_body(SHAPE)[1] * np.float32([1, 1, 0.3, 1, 2, 1])[:, None, None]
    batch = np.stack([spoilt, 0 * spoilt], axis=1)[:, :, None]
    assert separate(batch, echo_correction=False).fits_model is False


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
def test_pytorchs_layout_is_a_batch_of_slices(on, tmp_path):
    items = [mixed_items()[i].astype(np.complex64) for i in (0, 2)]
    echoes, layout = on(np.stack([items[0].conj(), items[1]])), {"echo_axis": 1}
    result = separate(echoes, conjugate="auto", voxel_size=(2, 3), spatial_dims=2, **layout)
    assert result.concentrations.shape == (2, 2, *SHAPE)
    assert result.conjugated.tolist() == [True, False]
    csi_gpu.save_result(result, tmp_path / "maps")
    fixed = csi_gpu.correct_echoes(echoes, csi_gpu.load_result(tmp_path / "maps"), **layout)
    for i, item in enumerate(items):
        alone = separate(item, voxel_size=(2, 3))
        close(result.pdff[i, ...], alone.pdff, 2e-3)
        close(fixed[i, ...], csi_gpu.correct_echoes(item, alone), 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"echo_axis": 3}, "from 0 to 2"),
        ({"echo_axis": 1}, "echo_axis=0"),
        ({"spatial_dims": 3}, "from 1 to 2"),
        ({"spatial_dims": 1, "voxel_size": (1, 1)}, "1 spatial axes"),
        ({"echo_axis": -3, "coil_axis": 0}, "with the echoes on that axis"),
    ],
)
def test_axes_that_cannot_be(options, message):
    with pytest.raises(ValueError, match=message):
        separate(small_body()[1], **options)
