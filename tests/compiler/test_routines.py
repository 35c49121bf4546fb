"""The routines that replace an array library's calls, against NumPy."""

import numpy as np
import pytest

from csi_gpu.backends.devices import to_host
from csi_gpu.compiler import arrays
from csi_gpu.compiler.base.routines import COLUMNS
from csi_gpu.compiler.base.trees import Table
from tests.support import close

both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])
any_length = pytest.mark.parametrize("length", [1, 127, 8193, 20_000])


def normal(shape, dtype="float32"):
    values = np.random.default_rng(0).standard_normal((2, *shape))
    return (values[0] + 1j * values[1] if "complex" in dtype else values[0]).astype(dtype)


VIEWS = {
    "steps": ((4, 6, 9), lambda x: x[1:, ::2, ::3]),
    "one column": ((4, 6, 9), lambda x: x[:, :, 4]),
    "nothing": ((4, 6, 9), lambda x: x[:, 6:, :]),
    "eight axes": ((3,) * 8, lambda x: x[(slice(None, None, 2),) * 8]),
}


@pytest.mark.parametrize("name", VIEWS)
@pytest.mark.parametrize("dtype", ["bool", "float32", "complex64", "complex128"])
def test_a_view_is_copied_whole(on, name, dtype):
    shape, view = VIEWS[name]
    x = normal(shape) > 0 if dtype == "bool" else normal(shape, dtype)
    np.testing.assert_equal(to_host(arrays.dense(view(on(x)))), view(x))


def test_reversed_transposed_and_broadcast_arrays_are_copied():
    x = normal((4, 5, 6))
    for view in (x[::-1, :, ::-2], x.T, np.broadcast_to(x[:, :1], (4, 7, 6))):
        found = arrays.dense(view)
        assert found.flags.c_contiguous
        np.testing.assert_equal(found, view)


def test_a_tensors_pending_conjugate_and_sign_are_applied(torch):
    z = torch.tensor(normal((3, 4), "complex64"))
    for view in (z.conj(), z.conj().imag, z.conj().T):
        assert torch.equal(arrays.concat(view, view, axis=0), torch.cat([view, view]))


def test_a_copy_touches_only_its_place(on):
    x, expected = normal((2, 3, 4)), np.zeros((2, 7, 4), np.float32)
    target, index = on(expected.copy()), (slice(None), slice(2, 5), slice(None))
    arrays.copy_into(on(x), target, index)
    expected[index] = x
    close(target, expected)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_arrays_are_joined(on, axis):
    parts = [normal((2, 3, 4)) + n for n in range(3)]
    close(arrays.concat(*map(on, parts), axis=axis), np.concatenate(parts, axis))


@any_length
@both_precisions
def test_sums_and_maxima_of_rows(on, length, dtype):
    rows = np.random.default_rng(0).integers(-99, -1, (2, 3, length)).astype(dtype)
    close(arrays.row_sums(on(rows)), rows.sum(-1, keepdims=True))
    close(arrays.row_maxima(on(rows)), rows.max(-1, keepdims=True))


def test_a_maximum_does_not_hide_nan(on):
    rows = normal((3, 700))
    rows[0, 0] = rows[2, 650] = np.nan
    close(arrays.row_maxima(on(rows)), rows.max(-1, keepdims=True))


@any_length
@both_precisions
@pytest.mark.parametrize("share", [0.0, 0.5, 0.95])
def test_quantiles_are_ranks_among_signed_and_equal_numbers(on, length, dtype, share):
    rows = normal((3, length), dtype)
    rows[1] = rows[1].round()
    rows[2] *= 1e-30
    close(arrays.row_quantiles(on(rows), share), np.sort(rows)[:, [int(share * length)]])


@both_precisions
def test_products_with_a_table(on, dtype):
    rows, matrix = normal((2, 5, 300), dtype), normal((300, COLUMNS), "float64")
    close(arrays.row_products(on(rows), Table(matrix)), rows @ matrix, 1e-3)
    columns = normal((2, 300, COLUMNS), dtype)
    close(arrays.column_products(on(columns), Table(matrix.T)), matrix.T @ columns, 1e-3)


@pytest.mark.parametrize("bases", [(12,), (3, 4)])
@pytest.mark.parametrize("stride", [1, 3])
def test_each_voxel_gets_the_mean_of_its_part_and_part_zero_gets_none(on, bases, stride):
    values = normal((2, 900))
    parts = np.random.default_rng(1).integers(0, 12, values.shape)
    digits = [on(np.float32(digit)) for digit in np.unravel_index(parts, bases)]
    expected = np.zeros_like(values)
    for item in range(2):
        for part in range(1, 12):
            is_inside = parts[item] == part
            expected[item, is_inside] = values[item, ::stride][is_inside[::stride]].mean()
    close(arrays.part_means(on(values), digits, bases, stride), expected, 1e-5)
