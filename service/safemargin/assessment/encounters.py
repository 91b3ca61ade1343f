"""From states and covariances to the problems that a solver takes."""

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
)
from safemargin.geometry.ellipsoid import roots_of
from safemargin.geometry.problems import Problems
from safemargin.orbits.frames import encounter_axes, rtn_axes

AT_REST_M_S = 1e-9  # below this, the relative velocity is the rounding of the states


class Encounters(NamedTuple):
    rows: Rows  # (N,) of cdm.message.ROW
    roots: Floats  # (2N, 3, 3) in the frame of the states, both objects of each CDM in turn
    repaired: NDArray[np.bool_]  # (2N,)
    planes: Floats  # (N, 3, 3) to the encounter plane: its x axis, its y axis and a row of zeros

    @property
    def positions_m(self) -> Floats:
        return self.of_both("position_m")

    @property
    def velocities_m_s(self) -> Floats:
        return self.of_both("inertial_velocity_m_s")

    def of_both(self, field: str) -> Floats:
        """A field of cdm.message.BODY, as (N, 2, …)."""
        return np.stack([self.rows["first"][field], self.rows["second"][field]], axis=1)


def encounters_of(cdms: Sequence[PackedCdm]) -> Encounters:
    rows = rows_of(cdms)
    covariances = np.empty((2 * len(rows), 3, 3))
    _unpack_covariances(rows, covariances)
    encounters = Encounters(rows, *roots_of(covariances), np.empty((len(rows), 3, 3)))
    _orient(encounters)
    return encounters


@inlined
def position_of(body: Row) -> Vec:
    return body.position_m[0], body.position_m[1], body.position_m[2]


@inlined
def velocity_of(body: Row) -> Vec:
    velocity = body.inertial_velocity_m_s
    return velocity[0], velocity[1], velocity[2]


@inlined
def miss_of(row: Row) -> Vec:
    return sub(position_of(row.second), position_of(row.first))


@inlined
def relative_velocity_of(row: Row) -> Vec:
    return sub(velocity_of(row.second), velocity_of(row.first))


@inlined
def lacks_covariance(body: Row) -> bool:
    return math.isnan(body.covariance_rtn_m2[0])


@inlined
def _unpack_covariance(body: Row, covariances: Floats, at: int) -> None:
    terms = body.covariance_rtn_m2
    rr, tr, tt, nr, nt, nn = terms[0], terms[1], terms[2], terms[3], terms[4], terms[5]
    if lacks_covariance(body):  # keeps the rows aligned; its results are dropped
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
    """For each CDM and each sigma level in turn: the problem at TCA, then the one in the plane."""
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
