"""Turns CDMs' states and RTN covariances into the pairs of ellipsoids that a solver takes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safemargin.cdm.message import PackedCdm, Row, Rows, rows_of
from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import (
    ZERO,
    Floats,
    Vec,
    apply,
    mat_at,
    norm,
    product,
    put_mat,
    put_vec,
    sub,
    vec_of,
)
from safemargin.geometry.ellipsoid import roots_of
from safemargin.geometry.problems import Problems
from safemargin.orbits.frames import encounter_axes, rtn_axes

AT_REST_M_S = 1e-9  # below this, the relative velocity is the rounding of the states


class Encounters(NamedTuple):
    """N CDMs, with a root L (L Lᵀ = Σ) of each covariance and the axes of each encounter plane."""

    rows: Rows  # (N,) of cdm.message.ROW
    roots: Floats  # (2N, 3, 3) in the frame of the states, both objects of each CDM in turn
    repaired: NDArray[np.bool_]  # (2N,) whether a negative eigenvalue was clipped
    planes: Floats  # (N, 3, 3) to the encounter plane: its x axis, its y axis and a row of zeros

    @property
    def positions_m(self) -> Floats:
        return self._of_both("position_m")

    @property
    def velocities_m_s(self) -> Floats:
        return self._of_both("inertial_velocity_m_s")

    def _of_both(self, field: str) -> Floats:
        """Return a field of `cdm.message.BODY` for both objects, with the shape (N, 2, …)."""
        return np.stack([self.rows["first"][field], self.rows["second"][field]], axis=1)


def encounters_of(cdms: Sequence[PackedCdm]) -> Encounters:
    """Factor the CDMs' covariances, rotate them out of RTN and find the encounter planes."""
    rows = rows_of(cdms)
    covariances = np.empty((2 * len(rows), 3, 3))
    _unpack_covariances(rows, covariances)
    encounters = Encounters(rows, *roots_of(covariances), np.empty((len(rows), 3, 3)))
    _orient(encounters)
    return encounters


@inlined
def position_of(body: Row) -> Vec:
    return vec_of(body.position_m)


@inlined
def velocity_of(body: Row) -> Vec:
    return vec_of(body.inertial_velocity_m_s)


@inlined
def miss_of(row: Row) -> Vec:
    """Return object 2's position relative to object 1."""
    return sub(position_of(row.second), position_of(row.first))


@inlined
def relative_velocity_of(row: Row) -> Vec:
    return sub(velocity_of(row.second), velocity_of(row.first))


@inlined
def lacks_covariance(body: Row) -> bool:
    return math.isnan(body.covariance_rtn_m2[0])


@inlined
def _unpack_covariance(body: Row, covariances: Floats, at: int) -> None:
    """Write an object's six position terms as the symmetric matrix `covariances[at]`."""
    terms = body.covariance_rtn_m2
    rr, tr, tt, nr, nt, nn = terms[0], terms[1], terms[2], terms[3], terms[4], terms[5]
    if lacks_covariance(body):  # a unit sphere stands in, and its results are dropped later
        rr, tr, tt, nr, nt, nn = 1.0, 0.0, 1.0, 0.0, 0.0, 1.0
    put_mat(covariances, at, ((rr, tr, nr), (tr, tt, nt), (nr, nt, nn)))


@kernel
def _unpack_covariances(rows: Rows, covariances: Floats) -> None:
    for i in range(len(rows)):
        _unpack_covariance(rows[i].first, covariances, 2 * i)
        _unpack_covariance(rows[i].second, covariances, 2 * i + 1)


@inlined
def _turn_out_of_rtn(body: Row, roots: Floats, at: int) -> None:
    axes = rtn_axes(position_of(body), velocity_of(body))
    put_mat(roots, at, product(axes, mat_at(roots, at)))


@kernel
def _orient(encounters: Encounters) -> None:
    """Turn each root out of its own object's RTN frame, and find each encounter plane."""
    for i in range(len(encounters.rows)):
        row = encounters.rows[i]
        _turn_out_of_rtn(row.first, encounters.roots, 2 * i)
        _turn_out_of_rtn(row.second, encounters.roots, 2 * i + 1)
        velocity = relative_velocity_of(row)
        x, y = encounter_axes(miss_of(row), velocity)
        axes = (x, y, ZERO) if norm(velocity) > AT_REST_M_S else (ZERO, ZERO, ZERO)
        put_mat(encounters.planes, i, axes)


def problems_of(encounters: Encounters, sigmas: Floats) -> Problems:
    """Return two problems for each CDM and sigma level: at TCA, then in the encounter plane."""
    count = 2 * len(encounters.rows) * len(sigmas)
    problems = Problems(
        np.empty((count, 3)), np.empty((count, 3, 3)), np.empty((count, 3, 3)), np.empty(count)
    )
    _pose(encounters, sigmas, problems)
    return problems


@kernel
def _pose(encounters: Encounters, sigmas: Floats, problems: Problems) -> None:
    at = 0
    for i in range(len(encounters.rows)):
        miss, plane = miss_of(encounters.rows[i]), mat_at(encounters.planes, i)
        first, second = mat_at(encounters.roots, 2 * i), mat_at(encounters.roots, 2 * i + 1)
        in_plane = apply(plane, miss), product(plane, first), product(plane, second)
        for sigma in sigmas:
            for d, root1, root2 in ((miss, first, second), in_plane):
                put_vec(problems.d, at, d)
                put_mat(problems.root1, at, root1)
                put_mat(problems.root2, at, root2)
                problems.sigma[at] = sigma
                at += 1
