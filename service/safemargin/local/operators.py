"""Writes the keys, the registry and the ephemerides of the demo's made-up operators."""

import json
import time
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from safemargin.folders import replace_file
from safemargin.local.fleets import FLEETS, SEALED, orbit_of, own_covariance_rtn
from safemargin.local.generator import SampleCdm
from safemargin.private.keys import public_text, read_key, read_registry, write_new_key

_SPAN = timedelta(days=7.5)  # from before a conjunction's first CDM to past its TCA
_STEP = timedelta(minutes=4)


def set_up(folder: Path) -> None:
    """Make what is missing of registry.toml, service.key, and each NAME.key and NAME/."""

    def public_key(name: str) -> str:
        path = folder / f"{name}.key"
        return public_text(read_key(path) if path.exists() else write_new_key(path))

    folder.mkdir(parents=True, exist_ok=True)
    registry, service_key = folder / "registry.toml", public_key("service")
    if not registry.exists():
        registry.write_text(f'version = 1\n[service]\npublic_key = "{service_key}"\n')
    registered = read_registry(registry).operators
    for name, fleet in FLEETS.items():
        (folder / name).mkdir(exist_ok=True)
        lines = [
            f"\n[operators.{name}]",
            f'public_key = "{public_key(name)}"',
            f"objects = {json.dumps(list(fleet))}",
            *["sealed = true"] * (name in SEALED),
        ]
        if name not in registered:
            with registry.open("a") as file:
                file.write("\n".join(lines) + "\n")


def agent_arguments(folder: Path, name: str) -> list[str]:
    """Return the arguments of `safemargin agent` for an operator that trusts all others."""
    return [
        f"--operator={name}",
        f"--key={folder}/{name}.key",
        f"--registry={folder}/registry.toml",
        f"--data={folder}/{name}",
        *(f"--peer={peer}" for peer in FLEETS if peer != name),
    ]


def add_records(folder: Path, messages: Sequence[SampleCdm]) -> None:
    """Write a fresh OEM for each operator's satellite in these CDMs, and remove expired ones."""
    if not messages:
        return
    newest = max(message.created for message in messages)
    created = newest.replace(hour=newest.hour // 12 * 12, minute=0, second=0, microsecond=0)
    involved = {body.designator for message in messages for body in message.bodies}
    for name, fleet in FLEETS.items():
        for path in (folder / name).glob("*_sample_*.oem"):
            if time.time() - path.stat().st_mtime > _SPAN.total_seconds():
                path.unlink()
        for designator in involved & fleet.keys():
            path = folder / name / f"{designator}_sample_{created:%Y%m%dT%H%M}.oem"
            if not path.exists():
                lines = _oem_lines(designator, fleet[designator], created)
                replace_file(path, "\n".join(lines).encode())


def _oem_lines(designator: str, name: str, created: datetime) -> Iterator[str]:
    """Yield the lines of an OEM with a satellite's true orbit and its operator's covariance."""
    times = [created + step * _STEP for step in range(_SPAN // _STEP + 1)]
    epochs = [f"{time:%Y-%m-%dT%H:%M:%S}" for time in times]
    yield from (
        "CCSDS_OEM_VERS = 3.0",
        "COMMENT Made up by safemargin generate. This is not a real satellite.",
        f"CREATION_DATE = {epochs[0]}",
        "ORIGINATOR = SAFEMARGIN-SAMPLE",
        "META_START",
        f"OBJECT_NAME = {name}",
        f"OBJECT_ID = {designator}",
        "CENTER_NAME = EARTH",
        "REF_FRAME = EME2000",
        "TIME_SYSTEM = UTC",
        f"START_TIME = {epochs[0]}",
        f"STOP_TIME = {epochs[-1]}",
        "META_STOP",
    )
    states_km = np.hstack(orbit_of(designator, [time.timestamp() for time in times])) / 1e3
    for epoch, state_km in zip(epochs, states_km.tolist(), strict=True):
        yield " ".join([epoch, *(f"{value:.9f}" for value in state_km)])
    yield "COVARIANCE_START"
    for epoch in (epochs[0], epochs[-1]):
        yield from (f"EPOCH = {epoch}", "COV_REF_FRAME = RTN")
        for i, row_km in enumerate(own_covariance_rtn(designator) / 1e6):
            yield " ".join(f"{value:.12e}" for value in row_km[: i + 1])
    yield "COVARIANCE_STOP\n"
