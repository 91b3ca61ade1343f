"""Reads and writes vectors and matrices that are laid out for vector (SIMD) instructions.

Several problems lie side by side, and the last index, the lane, chooses one of them. The compiler
vectorizes a loop over the lanes if it has no branch and the arrays' shapes are known. They are
known for the fields of a record.
"""

from safemargin.compiled import inlined
from safemargin.geometry.algebra import Floats, Mat, Vec

LANES = 32


@inlined
def lane_vec(rows: Floats, j: int) -> Vec:
    return rows[0, j], rows[1, j], rows[2, j]


@inlined
def set_lane_vec(rows: Floats, j: int, a: Vec) -> None:
    rows[0, j], rows[1, j], rows[2, j] = a


@inlined
def lane_mat(rows: Floats, j: int) -> Mat:
    return lane_vec(rows[0], j), lane_vec(rows[1], j), lane_vec(rows[2], j)


@inlined
def set_lane_mat(rows: Floats, j: int, m: Mat) -> None:
    set_lane_vec(rows[0], j, m[0])
    set_lane_vec(rows[1], j, m[1])
    set_lane_vec(rows[2], j, m[2])
