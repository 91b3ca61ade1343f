"""All that each party of a sealed session receives, in two worlds with the same verdict.

These are statistical checks of the code against its design. They are no proof of the design.
"""

import random
import secrets

import numpy as np
import pytest
from scipy.stats import ks_2samp

from benchmarks.rig.cdms import crossing
from safemargin.private.protocol import comparison
from safemargin.private.protocol.comparison import DIRECTIONS, PLACES, PRIME, QUESTIONS
from tests.support.sessions import Session

COPIES = 12  # of the conjunction in one session, each with masks of its own
PUBLIC = crossing(400, None, None)
OWN = crossing(400, (5, 100, 5), None)
RANDOM_KINDS = {"seed", "masked", "tags"}

# The secret operator's height in metres and its sigmas, in each of two worlds.
WORLDS = {
    "clear": [(400, (0.5, 4, 0.5)), (430, (60, 2500, 300))],
    "watch": [(400, (90, 90, 90)), (400, (2, 60_000, 2))],  # by its size; by a hidden doubt
    "concern": [(3, (0.5, 4, 0.5)), (900, (700, 90_000, 40))],
    "concern by a failed check": [(3, (0.5, 4, 0.5)), (900, (2, 30, -0.01))],
}


def record_of(height_m, sigmas):
    faulty = {"SAT2_CN_N": sigmas[2]} if sigmas[2] < 0 else {}
    return crossing(height_m, None, sigmas, **faulty)


def run(operators, secret, world, seed, meddle=lambda session: None):
    """`secret` is the operator of object 2, and so plays either side of the comparison."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(secrets, "token_bytes", random.Random(seed).randbytes)
        records = {"alpha": [OWN], "beta": [record_of(*world)]}
        data = dict(sorted(records.items(), reverse=secret == "first"))
        session = Session(operators, data, [PUBLIC] * COPIES, sealed=True)
        meddle(session)
        return session.run()


def inverse(values):
    """Modulo PRIME, by Fermat's little theorem."""
    result, exponent = np.ones_like(values), PRIME - 2
    while exponent:
        result = result * values % PRIME if exponent & 1 else result
        values, exponent = values * values % PRIME, exponent >> 1
    return result


def service_samples(letters):
    shape = -1, QUESTIONS, DIRECTIONS, PLACES
    u, v = (
        np.frombuffer(payload, "<u4").astype(np.int64).reshape(shape)[:COPIES]
        for header, payload in letters
        if header.kind == "masked"
    )
    return {
        "first's values": u,
        "second's values": v,
        "differences": (u - v) % PRIME,
        "ratios": u[:4] * inverse(v[:4]) % PRIME,
        "count of matches": (u == v).sum(axis=(2, 3)),
        "directions that match": (u == v).nonzero()[2],
        "places that match": (u == v).nonzero()[3],
    }


def peer_samples(letters, own_share, is_first):
    """The peer knows the seed, so it tries its key on every arc of directions that could win."""
    got = {(header.sender, header.kind): payload for header, payload in letters}
    key, brief = got["@service", "sealed_brief"][:32], got["@service", "sealed_brief"][32:]
    shares = (own_share, got["beta", "seed"])[:: 1 if is_first else -1]
    flips = comparison.masks_from(comparison.joint_seed(shares, brief), 0).flips[0]
    turned = (np.arange(DIRECTIONS) - np.arange(DIRECTIONS)[:, None]) % DIRECTIONS
    arcs = [
        length
        for length in range(1, DIRECTIONS // 2 + 1)
        for arc in turned < length
        if got["@service", "tags"].startswith(comparison.tags(key, flips ^ arc))
    ]
    noise = b"".join(payload for (_, kind), payload in got.items() if kind in RANDOM_KINDS)
    return {"bytes": np.frombuffer(noise, np.uint8), "winning arc": np.full(20, arcs or 0)}


def view_of(operators, session):
    """What must be equal in both worlds, and samples that must have the same distribution."""
    letters = {
        name: session.received_by(operators.identity(name)) for name in ("service", "alpha", "beta")
    }
    exact = {
        "the broker's sizes": [(record.partition(b"\n")[0], len(record)) for record in session.log],
        "what is not random": [
            (header.sender, header.kind, payload[32 * (header.kind == "sealed_brief") :])
            for header, payload in letters["service"] + letters["alpha"]
            if header.kind not in RANDOM_KINDS
        ],
    }
    share = next(payload for header, payload in letters["beta"] if header.kind == "seed")
    peer = peer_samples(letters["alpha"], share, session.verifier.operators[0] == "alpha")
    return exact, service_samples(letters["service"]) | peer


def telltales(operators, verdict, secret="second", meddle=lambda session: None):
    """The names of all by which a party can tell the two worlds apart."""
    views = []
    for seed, world in enumerate(WORLDS[verdict]):
        session = run(operators, secret, world, seed, meddle)
        assert {result.level for result in session.results()} == {verdict.split()[0]}
        views.append(view_of(operators, session))
    (exact, samples), (other_exact, other_samples) = views
    return {name for name in exact if exact[name] != other_exact[name]} | {
        name
        for name, sample in samples.items()
        if ks_2samp(sample.ravel(), other_samples[name].ravel(), method="asymp").pvalue < 1e-4
    }


@pytest.mark.parametrize("secret", ["first", "second"])
@pytest.mark.parametrize("verdict", WORLDS)
@pytest.mark.slow
def test_no_party_can_tell_two_covariances_with_one_verdict_apart(operators, verdict, secret):
    assert telltales(operators, verdict, secret) == set()


@pytest.mark.parametrize(
    ("mask", "neutral", "telltale"),
    [
        ("flips", False, "count of matches"),
        ("rotations", 0, "places that match"),
        ("factors", 1, "differences"),
        ("addends", 0, "ratios"),
    ],
)
@pytest.mark.slow
def test_the_service_can_if_a_mask_is_left_out(operators, monkeypatch, mask, neutral, telltale):
    def without_it(seed, conjunction, masks_from=comparison.masks_from):
        masks = masks_from(seed, conjunction)
        return masks._replace(**{mask: np.full_like(getattr(masks, mask), neutral)})

    monkeypatch.setattr(comparison, "masks_from", without_it)
    assert telltale in telltales(operators, "clear")


def test_the_peer_can_if_it_knows_the_key_of_the_tags(operators):
    def share_one_key(session):
        session.verifier._keys["beta"] = session.verifier._keys["alpha"]

    assert telltales(operators, "clear", meddle=share_one_key) == {"winning arc"}


def test_sizes_depend_only_on_the_number_of_conjunctions(operators):
    other = crossing(123.456789, angle_deg=33.3, TCA="2031-04-01T00:00:00.123456")
    cases = [
        ({"alpha": [OWN], "beta": [record_of(*WORLDS["clear"][0])]}, PUBLIC),
        ({"alpha": [OWN], "beta": []}, PUBLIC),
        ({"alpha": [other], "beta": [other | {"CREATION_DATE": "2031-01-01T00:00:00"}]}, other),
    ]
    for names in (["alpha", "beta"], ["alpha"]):
        sessions = [
            Session(operators, {name: data[name] for name in names}, [public] * 3, sealed=True)
            for data, public in cases
        ]
        assert len({tuple(map(len, session.run().log)) for session in sessions}) == 1
