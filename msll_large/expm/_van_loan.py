"""Dense phi functions from the top block row of Van Loan's matrix.

         [ A  B  0  0 ]                    [ exp(A)  phi_1(A) B  phi_2(A) B  phi_3(A) B ]
    C =  [ 0  0  I  0 ]    has   exp(C) =  [                                            ]
         [ 0  0  0  I ]                    [        known in closed form: I / k!        ]
         [ 0  0  0  0 ]                    [                                            ]

(Van Loan 1978; the paper's matrix C is the case B = [f_p, f_t, f]). Only the top row is ever
stored or multiplied. It holds exp(A) - I, not exp(A), so that slow modes keep their digits
through the many squarings of a stiff matrix.

Matrices are row-major, padded to whole lanes, and multiplied here: at these sizes a BLAS call
and its threads cost more than the product.
"""

import math

from msll_large._native.callback import WORK_PER_CHECK, check_interrupts
from msll_large._native.jit import inlined, subroutine
from msll_large._native.lanes import LANES, filled, load, store
from msll_large._typing import Array
from msll_large.expm._terms import INVERSE_FACTORIAL

_ROUNDOFF = 2.0**-53
_MAX_EXTRA_DEGREE = 20  # 1 / 20! is under roundoff
_FEWEST_PRODUCTS = 10  # in a top row of a large matrix


@inlined
def groups_of(columns: int) -> int:
    return (columns + LANES - 1) // LANES


@subroutine
def matmul(
    left: Array,
    offset: int,
    size: int,
    band: int,
    right: Array,
    out: Array,
    groups: int,
    pitch: int,
) -> None:
    """out = left[:size, offset : offset + size] @ right, for `groups` of lanes per row.

    Rows of `right` and `out` are `pitch` groups apart. The left factor is zero further than
    `band` from its diagonal.
    """
    work = 0
    for top in range(0, size, 4):
        work += 4 * size * groups
        if work > WORK_PER_CHECK // _FEWEST_PRODUCTS:
            work = 0
            check_interrupts()
        # Four rows at a time share each load; past the end, the last row is done again.
        r0, r1, r2, r3 = top, min(top + 1, size - 1), min(top + 2, size - 1), min(top + 3, size - 1)
        a0, a1, a2, a3 = left[r0], left[r1], left[r2], left[r3]
        for group in range(groups):
            s0 = s1 = s2 = s3 = filled(right, 0.0)
            for k in range(max(top - band, 0), min(top + 4 + band, size)):
                row = load(right, k * pitch + group)
                s0 += load(a0, offset + k) * row
                s1 += load(a1, offset + k) * row
                s2 += load(a2, offset + k) * row
                s3 += load(a3, offset + k) * row
            store(out, r0 * pitch + group, s0)
            store(out, r1 * pitch + group, s1)
            store(out, r2 * pitch + group, s2)
            store(out, r3 * pitch + group, s3)


@inlined
def column_of(order: int, size: int, width: int) -> int:
    """Where the block of phi_order starts in a top row whose B has `width` columns."""
    return 0 if order == 0 else LANES * groups_of(size) + (order - 1) * width


@subroutine
def square(row: Array, size: int, orders: int, width: int, spare: Array) -> None:
    """Turn the top row for A into that for 2 A.

    phi_k(2A) = (exp(A) phi_k(A) + sum over j = 1..k of phi_j(A) / (k - j)!) / 2^k.
    """
    pitch = row.shape[1] // LANES
    own = groups_of(size)
    matmul(row, 0, size, size, row, spare, groups_of(column_of(orders + 1, size, width)), pitch)
    for i in range(size):
        for at in range(i * pitch, i * pitch + own):
            store(row, at, load(spare, at) + 2.0 * load(row, at))
        shrink = 0.5**orders
        for k in range(orders, 0, -1):
            if width == 1:
                column = own * LANES + k - 1
                value = spare[i, column] + 2.0 * row[i, column]
                for back in range(1, k):
                    value += INVERSE_FACTORIAL[back] * row[i, column - back]
                row[i, column] = shrink * value
            else:
                for at in range(i * pitch + k * own, i * pitch + (k + 1) * own):
                    values = load(spare, at) + 2.0 * load(row, at)
                    for back in range(1, k):
                        values += INVERSE_FACTORIAL[back] * load(row, at - back * own)
                    store(row, at, shrink * values)
            shrink *= 2.0


@subroutine
def top_row(
    scratch: Array,
    size: int,
    band: int,
    scale: float,
    norm: float,
    orders: int,
    width: int,
    row: Array,
) -> None:
    """Fill `row` with exp(A) - I and phi_1..phi_orders(A) B, by scaling and squaring.

    A is `scale` times the matrix in scratch[0], whose norm is at most `norm` and whose half
    bandwidth is `band`; scratch[1:3] is overwritten. B is the first unit vector if `width` is 1,
    else the padded identity. `norm` times `scale` must be finite.
    """
    matrix, pitch, own = scratch[0], row.shape[1] // LANES, groups_of(size)
    squarings = max(0, math.frexp(norm * scale)[1])
    scale = math.ldexp(scale, -squarings)
    degree, term = orders, 1.0
    while term > _ROUNDOFF and degree < orders + _MAX_EXTRA_DEGREE:  # the scaled norm is under 1
        degree += 1
        term *= norm * scale / degree

    # Horner's rule passes through each phi_k = I / k! + A phi_(k+1) on its way down.
    current, product = scratch[1], scratch[2]
    for k in range(degree, -1, -1):
        if k < degree:
            matmul(matrix, 0, size, band, current, product, own, pitch)
        for i in range(size):
            for at in range(i * pitch, i * pitch + own):
                store(current, at, scale * load(product, at) if k < degree else filled(row, 0.0))
            if k > 0:
                current[i, i] += INVERSE_FACTORIAL[k]
            if 0 < k <= orders and width == 1:
                row[i, own * LANES + k - 1] = current[i, 0]
            elif k <= orders:
                for group in range(own):
                    store(row, i * pitch + k * own + group, load(current, i * pitch + group))
    for _ in range(squarings):
        square(row, size, orders, width, product)
