"""Times `margin`, and the path from bytes to alert, beside the libraries coal and brahe."""

import json
import os
import subprocess
import sys
from statistics import median

import coal
import numpy as np
from brahe.ccsds import CDM

import safemargin
from benchmarks.measuring import Comparison, column, ellipsoids, hardware, in_turns, ratio
from benchmarks.rig import reference
from safemargin.assessment import Policy, assess_all
from safemargin.cdm import read_record

REQUEST, RESULT = coal.DistanceRequest(), coal.DistanceResult()
REQUEST.gjk_tolerance = 1e-9
REQUEST.enable_signed_distance = False  # the depth of an overlap would only slow coal down


def coal_pairs(d, cov1, cov2, sigmas):
    """Return the arguments of coal.distance for each problem and sigma level."""
    sides = []
    for centers, covs in ((np.zeros_like(d), cov1), (d, cov2)):
        variances, axes = np.linalg.eigh(covs)
        axes[:, :, 0] *= np.linalg.det(axes)[:, None]
        spans = np.sqrt(np.maximum(variances, 1e-6)).tolist()
        poses = map(coal.Transform3s, axes, centers)
        sides.append(
            [
                (coal.Ellipsoid(k * a, k * b, k * c), pose)
                for (a, b, c), pose in zip(spans, poses, strict=True)
                for k in sigmas
            ]
        )
    return [(*first, *second) for first, second in zip(*sides, strict=True)]


def coal_margins(pairs):
    margins, clear, distance = [], RESULT.clear, coal.distance
    for shape1, pose1, shape2, pose2 in pairs:
        clear()
        margins.append(distance(shape1, pose1, shape2, pose2, REQUEST, RESULT))
    return np.maximum(margins, 0)


def margin_figures():
    center1, cov1, center2, cov2 = problems = ellipsoids("esa")
    pairs, true = coal_pairs(center2 - center1, cov1, cov2, [3]), column("esa", "tca_3_m")
    assert np.abs(safemargin.margin(*problems).lower - true).max() < 1e-3
    assert np.abs(coal_margins(pairs) - true).max() < 1e-3
    ours, theirs = in_turns(
        lambda: safemargin.margin(*problems), lambda: coal_margins(pairs), turns=101
    )
    each = [f"{median(seconds) / len(true) * 1e6:.3f} µs" for seconds in (ours, theirs)]
    return [*each, ratio(theirs, ours)]


def margin_rows():
    """Yield a row for each instruction set. AVX2 needs its own process, which compiles for it."""
    path, beside = "`margin` on 2,170 problems, {}", "coal, on prebuilt shapes"
    if "avx512f" in hardware():
        yield Comparison(path.format("AVX-512"), beside, *margin_figures(), "≥ 30")
    elif "avx2" not in hardware():
        yield Comparison(path.format("this CPU"), beside, *margin_figures())
        return
    avx2 = os.environ | {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}
    figures = subprocess.check_output([sys.executable, "-m", "benchmarks.peers"], env=avx2)
    yield Comparison(path.format("AVX2"), beside, *json.loads(figures), "≥ 20")


def six_margin_pairs(cdms):
    """Turn brahe's messages into coal's shapes, with numpy over the whole batch."""
    states = np.array([(cdm.object1_state, cdm.object2_state) for cdm in cdms])
    covs = np.array([(cdm.object1_covariance, cdm.object2_covariance) for cdm in cdms])[..., :3, :3]
    r, v = states[..., :3], states[..., 3:]
    radial, normal, along = (
        a / np.linalg.norm(a, axis=-1, keepdims=True)
        for a in (r, np.cross(r, v), v[:, 1] - v[:, 0])
    )
    axes = np.stack([radial, np.cross(normal, radial), normal], axis=-1)
    covs, d = axes @ covs @ axes.mT, r[:, 1] - r[:, 0]
    flatten = np.eye(3) - along[:, :, None] * along[:, None, :]
    flat = flatten[:, None] @ covs @ flatten[:, None]
    at_tca = coal_pairs(d, covs[:, 0], covs[:, 1], reference.SIGMAS)
    return at_tca + coal_pairs(
        (flatten @ d[..., None])[..., 0], flat[:, 0], flat[:, 1], reference.SIGMAS
    )


def pipeline_rows():
    (messages, rows), policy = (4 * part for part in reference.fast_passes()), Policy()

    def ours():
        readings = (reading for message in messages for reading in read_record(message, "cara"))
        return [report.as_json() for report in assess_all(readings, policy)]

    def read():
        return [CDM.from_str(message.decode()) for message in messages]

    def peers():
        return coal_margins(six_margin_pairs(read()))

    def peers_prebuilt():
        return read(), coal_margins(prebuilt)

    for line, row in zip(ours(), rows, strict=True):
        reference.assert_matches_with_curve(json.loads(line), row)
    true = [
        float(row[f"{kind}_{k}_m"])
        for kind in ("tca", "encounter")
        for row in rows
        for k in reference.SIGMAS
    ]
    assert np.abs(peers() - true).max() < 0.01
    prebuilt = six_margin_pairs(read())
    own, *others = in_turns(ours, peers, peers_prebuilt, turns=41)
    names = (
        ("brahe, then coal for six margins", "≥ 2.2"),
        ("the same, with coal's shapes prebuilt", ""),
    )
    for theirs, (name, target) in zip(others, names, strict=True):
        each = [f"{median(seconds) / len(rows) * 1e6:.1f} µs" for seconds in (own, theirs)]
        path = "NASA's fast passes, bytes to alert JSON"
        yield Comparison(path, name, *each, ratio(theirs, own), target)


def batch_size_rows():
    problems = ellipsoids("esa")
    for count in (1, 64, 1_000_000):
        part = [np.resize(array, (count, *array.shape[1:])) for array in problems]
        (seconds,) = in_turns(lambda part=part: safemargin.margin(*part), turns=11)
        yield f"`margin` on {count:,} at once, a call", f"{median(seconds) * 1e6:,.0f} µs"


def peer_rows():
    return *margin_rows(), *pipeline_rows(), *batch_size_rows()


if __name__ == "__main__":
    print(json.dumps(margin_figures()))
