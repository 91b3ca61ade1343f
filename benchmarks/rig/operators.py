"""Makes up operators, with their keys, their registry and their data folders."""

import json
import random
import re

from benchmarks.rig.cdms import crossing, kvn
from safemargin.private.keys import (
    SERVICE,
    Identity,
    public_text,
    read_key,
    read_registry,
    write_new_key,
)

NAMES = ("alpha", "beta", "gamma")
PRECISE = {"alpha": (1.2345, 23.456, 3.4567), "beta": (2.7182, 31.415, 1.4142)}


def without_covariance(message, *numbers):
    """Remove the covariances of these objects from a KVN message."""
    parts = re.split(r"(?m)^(?=OBJECT *=)", message)
    for number in numbers:
        parts[number] = re.sub(r"(?m)^C[RTN](DOT)?_[RTN](DOT)? *=.*\n?", "", parts[number])
    return "".join(parts)


def own_record(name, height_m=80.0, **changes):
    sigmas = (PRECISE["alpha"], None) if name == "alpha" else (None, PRECISE["beta"])
    return crossing(height_m, *sigmas, **changes)


def slow_problem(**changes):
    """Make two needles 100 km long at a small angle, on which FISTA needs thousands of rounds."""
    aside = {"SAT2_Y": 0.3, "SAT2_Z": 0.2, "MISS_DISTANCE": None, "MESSAGE_ID": "slow"}
    needle, tca = (1, 1e5, 1), "2031-03-04T00:00:00"
    return crossing(80, needle, needle, 10, 0.5, **aside | {"TCA": tca} | changes)


def safe_passes(count):
    """Make fast crossings, most of them well apart, with needles of up to 3 km."""
    rng = random.Random(5)

    def sigmas():
        return 10 ** rng.uniform(0, 1.7), 10 ** rng.uniform(1.5, 3.5), 10 ** rng.uniform(0, 1.7)

    return [
        crossing(
            *(rng.uniform(-600, 600), sigmas(), sigmas(), rng.uniform(10, 179), rng.uniform(-1, 1)),
            SAT2_Y=rng.gauss(0, 1),
            MISS_DISTANCE=None,
            MESSAGE_ID=f"safe-{number}",
            TCA=f"2031-{70 + number // 24:03}T{number % 24:02}:00:00",
        )
        for number in range(count)
    ]


def true_margin_m(height_m, sigma):
    return height_m - sigma * (PRECISE["alpha"][0] + PRECISE["beta"][0])


class Operators:
    def __init__(self, folder, alpha=("1001",), beta=("2002",), gamma=()):
        self.folder, self.registry = folder, folder / "registry.toml"
        lines = [
            "[service]",
            f'public_key = "{public_text(write_new_key(folder / "service.key"))}"',
        ]
        for name, objects in zip(NAMES, (alpha, beta, gamma), strict=True):
            (folder / name).mkdir()
            key = public_text(write_new_key(folder / f"{name}.key"))
            lines += [
                f"[operators.{name}]",
                f'public_key = "{key}"',
                f"objects = {json.dumps(list(objects))}",
            ]
        self.registry.write_text("\n".join(lines))
        self.serve_flags = ["--registry", self.registry, "--key", folder / "service.key"]

    @classmethod
    def holding_halves_of(cls, folder, messages):
        """Give alpha each CDM's first object with its covariance, and beta each second one."""
        pairs = [re.findall(r"OBJECT_DESIGNATOR *= *(\S+)", message) for message in messages]
        first = {pair[0] for pair in pairs}
        operators = cls(folder, sorted(first), sorted({pair[1] for pair in pairs} - first))
        for name, other in (("alpha", 2), ("beta", 1)):
            halves = (without_covariance(message, other) + "\n" for message in messages)
            (folder / name / "all.kvn").write_text("".join(halves))
        return operators

    def seal(self, *names):
        """Mark operators as sealed. Return the path of an unsealed registry, for older releases."""
        text, before = self.registry.read_text(), self.folder / "unsealed.toml"
        before.write_text(text.replace("\nsealed = true", ""))
        for name in names:
            text = text.replace(f"[operators.{name}]", f"[operators.{name}]\nsealed = true")
        self.registry.write_text(text)
        return before

    def identity(self, name):
        key = read_key(self.folder / f"{name}.key")
        return Identity(SERVICE if name == "service" else name, key, read_registry(self.registry))

    def give(self, name, *flats, file="own.kvn"):
        (self.folder / name / file).write_text(kvn(*flats))

    def start_agent(self, cluster, name, peer=True, registry=None, **settings):
        others = [other for other in NAMES if peer and other != name]
        flags = ["--operator", name, "--key", self.folder / f"{name}.key"]
        flags += ["--data", self.folder / name, "--registry", registry or self.registry]
        flags += [word for other in others for word in ("--peer", other)]
        return cluster.start("agent", *flags, **settings)
