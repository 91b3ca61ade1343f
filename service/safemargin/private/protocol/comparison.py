"""Finds whether any of one agent's numbers is above the other's, and shows no number to anyone.

This is a three-party comparison in the model of Feige, Kilian and Naor, with the prefix encoding of
Lin and Tzeng. The agents mask their numbers alike, from a seed that the service never sees. The
service finds which masked values match, and that tells it nothing but fair coins. Keyed hashes of
those coins then tell each agent one bit for each question. docs/sealed-sessions.md has the steps.
"""

import hashlib
import itertools
import math
from typing import NamedTuple

import numpy as np
from nacl.bindings import randombytes_buf_deterministic
from numpy.typing import NDArray

Whole = NDArray[np.int64]
Bits = NDArray[np.bool_]

ROUNDS = 3  # the seed, the masked numbers, the tags
CONTROLS = 1  # a conjunction added to each session, in which no number can win
QUESTIONS = 2  # for each conjunction: apart at the decision sigma, and at the proof's
DIRECTIONS = 128  # comparisons for each question
PLACES = 30  # binary places of a number that is compared
LARGEST = 2 ** (PLACES - 1) - 1  # of the numbers given, since a last place is added to break ties
PRIME = 2**31 - 1

SECRET_BYTES = 32  # of a key, or of an agent's share of the seed
_TAG_BYTES = 16
TAGS_BYTES = QUESTIONS * _TAG_BYTES  # for one conjunction, as is the next
MASKED_BYTES = QUESTIONS * DIRECTIONS * PLACES * 4

_COMPARISONS = QUESTIONS, DIRECTIONS
_FILLER = 2**PLACES  # With the side added, this matches no prefix and no other filler.


class Masks(NamedTuple):
    """The random masks for the comparisons of one conjunction. Each is uniform, and used once."""

    flips: Bits  # whether side 0 plays "greater"
    rotations: Whole  # These hide the place at which two numbers differ.
    factors: Whole  # With `addends`, these hide everything but whether two values are equal.
    addends: Whole


def joint_seed(shares: tuple[bytes, bytes], brief: bytes) -> bytes:
    """Derive the agents' common seed from both shares and the brief.

    It is fresh if either share is, and the same for both agents only if their briefs were.
    """
    return _keyed_hash(b"".join(shares), brief, SECRET_BYTES)


def masks_from(seed: bytes, conjunction: int) -> Masks:
    """Draw one conjunction's masks from the seed, without bias."""

    def drawn(name: str, below: int, shape: tuple[int, ...]) -> Whole:
        for attempt in itertools.count():
            key = _keyed_hash(seed, f"{conjunction} {name} {attempt}".encode(), SECRET_BYTES)
            words = np.frombuffer(randombytes_buf_deterministic(4 * math.prod(shape), key), "<u4")
            if int(words.max()) < 2**32 - 2**32 % below:  # Otherwise small remainders would win.
                break
        return np.asarray(words % below, np.int64).reshape(shape)

    return Masks(
        flips=drawn("flips", 2, _COMPARISONS) == 1,
        rotations=drawn("rotations", PLACES, _COMPARISONS),
        factors=drawn("factors", PRIME - 1, (*_COMPARISONS, PLACES)) + 1,
        addends=drawn("addends", PRIME, (*_COMPARISONS, PLACES)),
    )


_ROTATED_PLACES = (np.arange(PLACES) + np.arange(PLACES)[:, None]) % PLACES


def masked(numbers: Whole, side: int, masks: Masks) -> bytes:
    """Mask one side's numbers for a conjunction, each from 0 to LARGEST, for the service.

    x > y exactly if, at one binary place, x has a 1, y has a 0, and all higher places are equal.
    """
    untied = 2 * numbers + (side == 0)  # A tie goes to side 0, and so proves nothing.
    plays_greater = masks.flips == (side == 0)
    prefixes = untied[..., None] >> _ROTATED_PLACES[masks.rotations]
    can_match = (prefixes & 1) == plays_greater[..., None]
    values = np.where(can_match, prefixes | 1, _FILLER + side)
    return bytes(((masks.factors * values + masks.addends) % PRIME).astype("<u4").tobytes())


def matches(first: bytes, second: bytes) -> Bits:
    """Do the service's part: find for each comparison whether any masked values are equal.

    That bit is (side 1's number is the greater) xor the comparison's flip.
    """
    is_equal = np.frombuffer(first, "<u4") == np.frombuffer(second, "<u4")
    return np.asarray(is_equal.reshape(-1, *_COMPARISONS, PLACES).any(axis=-1))


def tags(key: bytes, coins: Bits) -> bytes:
    """Return a keyed hash for each question, of its flips or of its matches."""
    questions = np.packbits(coins.reshape(-1, DIRECTIONS), axis=1)
    return b"".join(
        _keyed_hash(key, number.to_bytes(4, "little") + question.tobytes(), _TAG_BYTES)
        for number, question in enumerate(questions)
    )


def any_greater(tags_of_flips: bytes, tags_of_matches: bytes) -> Bits:
    """Tell for each conjunction and question whether any number of side 1 was the greater.

    If none was, the matches equal the flips, and so do their tags.
    """
    differs = np.frombuffer(tags_of_flips, np.uint8) != np.frombuffer(tags_of_matches, np.uint8)
    return np.asarray(differs.reshape(-1, QUESTIONS, _TAG_BYTES).any(axis=-1))


def _keyed_hash(key: bytes, message: bytes, size: int) -> bytes:
    return hashlib.blake2b(message, key=key, digest_size=size).digest()
