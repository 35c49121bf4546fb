"""The routines in CUDA C++. Each takes its arguments, and then `rows` and `length`."""

import functools
import math

import numpy as np

from csi_gpu.compiler.base import routines
from csi_gpu.compiler.gpu.cuda_source import ENTRY_POINT, THREAD, real_type

THREADS = 256  # of a block; a quantile has one for each value of a byte
_ADDERS = 1024  # threads that share an item's sums; each needs an atomic addition at its end

_COPY = """
if (thread >= rows * length) return;
long long rest = thread;
{offsets}
{copy}
"""
_OFFSET = """if (sizes{axis} > 1) {{
    source += rest % sizes{axis} * source_steps{axis};
    target += rest % sizes{axis} * target_steps{axis};
    rest /= sizes{axis};
}}"""
_COPIES = {
    "b": "*(unsigned char*)target = *(const unsigned char*)source;",
    "f": "*(real*)target = *(const real*)source * (real)real_sign;",
    "c": """((real*)target)[0] = ((const real*)source)[0] * (real)real_sign;
((real*)target)[1] = ((const real*)source)[1] * (real)imaginary_sign;""",
}
# A block takes one piece, always in the same order.
_REDUCTION = """
__shared__ real found[{threads}];
const real* row = (const real*)source + blockIdx.x / pieces * width;
real x = {first};
for (long long at = thread % (pieces * {threads}); at < width; at += pieces * {threads}) {{
    const real y = row[at];
    x = {combined};
}}
for (int half = {threads} / 2; half; half /= 2) {{
    found[threadIdx.x] = x;
    __syncthreads();
    const real y = found[threadIdx.x ^ half];
    x = {combined};
    __syncthreads();
}}
if (!threadIdx.x) ((real*)target)[blockIdx.x] = x;
"""
# A block finds its row's answer byte by byte, from a histogram of the numbers that still match.
_QUANTILES = """
typedef {whole} whole;
union Bits {{ real number; whole bits; }};
__shared__ unsigned counts[256];
const real* row = (const real*)source + blockIdx.x * width;
const whole sign = (whole)1 << ({bits} - 1);
whole answer = 0, known = 0;
long long count = 0, rank = 0;
for (int shift = {bits} - 8; shift >= 0; shift -= 8) {{
    counts[threadIdx.x] = 0;
    __syncthreads();
    for (long long at = threadIdx.x; at < width; at += {threads}) {{
        const Bits x = {{row[at]}};
        const whole key = x.bits & sign ? ~x.bits : x.bits | sign;
        if (x.number < (real){largest!r} && (key & known) == answer)
            atomicAdd(&counts[key >> shift & 255], 1u);
    }}
    __syncthreads();
    if (!known) {{
        for (int byte = 0; byte < 256; ++byte) count += counts[byte];
        rank = (real)count * (real)share;
    }}
    long long so_far = 0, below = 0;
    whole chosen = 0;
    for (int byte = 0; byte < 255; ++byte) {{
        so_far += counts[byte];
        if (so_far <= rank) below = so_far, chosen = byte + 1;
    }}
    rank -= below;
    answer |= chosen << shift;
    known |= (whole)255 << shift;
    __syncthreads();
}}
Bits found;
found.bits = answer & sign ? answer ^ sign : ~answer;
if (!threadIdx.x) ((real*)target)[blockIdx.x] = count ? found.number : 0;
"""
_PRODUCTS = """
if (thread >= rows * {columns}) return;
const real* row = (const real*)left + thread / {columns} % height * width;
const long long matrix = thread / {columns} / height;
const real* column = (const real*)right + matrix * width * {columns} + thread % {columns};
double sum = 0;
for (long long x = 0; x < width; ++x) sum += (double)row[x] * column[x * {columns}];
((real*)target)[thread] = sum;
"""
# Each transfer has its own blocks, and each thread moves four bytes.
_TRANSFERS = """
const long long blocks = gridDim.x / rows, at = 4 * (thread % (blocks * {threads}));
long long source = 0, target = 0, size = 0;
switch (blockIdx.x / blocks) {{
{cases}
}}
if (at >= size) return;
if ((source | target | size) % 4 == 0) *(int*)(target + at) = *(const int*)(source + at);
else for (int i = 0; i < 4 && at + i < size; ++i) ((char*)target)[at + i] = ((char*)source)[at + i];
"""
_TRANSFER = "case {0}: source = sources{0}, target = targets{0}, size = sizes{0}; break;"
# Most voxels belong to one part, so a thread keeps its sums to itself until the part changes.
_PART_SUMS = """
const long long item = thread / {adders}, end = (item + 1) * voxels;
real* pairs = (real*)table + 2 * item * parts;
long long held = 0;
real sum = 0, count = 0;
for (long long at = item * voxels + thread % {adders} * stride; ; at += {adders} * stride) {{
    const long long part = at < end ? {part} : -1;
    if (!part) continue;
    if (part != held) {{
        if (held) atomicAdd(pairs + 2 * held, sum), atomicAdd(pairs + 2 * held + 1, count);
        held = part, sum = count = 0;
    }}
    if (at >= end) return;
    sum += ((const real*)values)[at];
    count += 1;
}}
"""
_PART_MEANS = """
const long long at = thread;
if (at >= rows * voxels) return;
const real* pair = (const real*)table + 2 * (at / voxels * parts + {part});
((real*)values)[at] = pair[0] / (pair[1] > 1 ? pair[1] : 1);
"""
_PART = " + ".join(
    f"(long long)((const real*)digits{i})[at] * weights{i}" for i in range(routines.MOST_DIGITS)
)


def blocks_for(kind: type, rows: int, length: int) -> int:
    threads_per_row = {
        routines.Copy: length,
        routines.Products: routines.COLUMNS,
        routines.Transfers: math.ceil(length / (4 * THREADS)) * THREADS,
        routines.PartSums: _ADDERS,
        routines.PartMeans: length,
    }
    return math.ceil(rows * threads_per_row.get(kind, THREADS) / THREADS)


@functools.cache
def source(kind: type, dtype: np.dtype) -> str:
    """Write the complete text of the routine whose arguments are of this `kind`."""
    bits = 64 if dtype.char in "dD" else 32
    parameters = []
    for field in routines.fields_of(kind):
        names = [f"{field.name}{i}" for i in range(field.entries)] or [field.name]
        parameters += [f"{'double' if field.is_real else 'long long'} {name}" for name in names]
    parameters += ["long long rows", "long long length"]
    lines = [
        real_type(bits),
        f'extern "C" __global__ void {ENTRY_POINT}({", ".join(parameters)}) {{',
        THREAD,
        _body(kind, dtype, bits).strip(),
        "}",
    ]
    return "\n".join(lines) + "\n"


def _body(kind: type, dtype: np.dtype, bits: int) -> str:
    match kind:
        case routines.Copy:
            offsets = (_OFFSET.format(axis=axis) for axis in reversed(range(routines.AXES)))
            return _COPY.format(offsets="\n".join(offsets), copy=_COPIES[dtype.kind])
        case routines.Sums:
            return _REDUCTION.format(threads=THREADS, first="0", combined="x + y")
        case routines.Maxima:
            larger = "y > x || y != y ? y : x"
            return _REDUCTION.format(threads=THREADS, first="-1e300 * 1e300", combined=larger)
        case routines.Quantiles:
            whole = "unsigned" if bits == 32 else "unsigned long long"
            largest = float(np.finfo(dtype).max)
            return _QUANTILES.format(threads=THREADS, whole=whole, bits=bits, largest=largest)
        case routines.Products:
            return _PRODUCTS.format(columns=routines.COLUMNS)
        case routines.Transfers:
            cases = map(_TRANSFER.format, range(routines.MOST_TRANSFERS))
            return _TRANSFERS.format(threads=THREADS, cases="\n".join(cases))
        case routines.PartSums:
            return _PART_SUMS.format(adders=_ADDERS, part=_PART)
    return _PART_MEANS.format(part=_PART)
