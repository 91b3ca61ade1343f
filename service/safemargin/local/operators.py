"""Keys, a registry and precise data for the two made-up operators of the demo."""

import json
import secrets
from collections.abc import Sequence
from pathlib import Path

from safemargin.local.generator import FLEETS, Message
from safemargin.private.keys import public_text, read_key, write_new_key


def set_up(folder: Path) -> None:
    """Make what is missing of registry.toml, service.key, and each NAME.key and NAME/."""

    def public_key(name: str) -> str:
        path = folder / f"{name}.key"
        return public_text(read_key(path) if path.exists() else write_new_key(path))

    folder.mkdir(parents=True, exist_ok=True)
    lines = ["version = 1", "[service]", f'public_key = "{public_key("service")}"']
    for name, fleet in FLEETS.items():
        (folder / name).mkdir(exist_ok=True)
        lines += [
            f"[operators.{name}]",
            f'public_key = "{public_key(name)}"',
            f"objects = {json.dumps(list(fleet))}",
        ]
    if not (folder / "registry.toml").exists():
        (folder / "registry.toml").write_text("\n".join(lines) + "\n")


def add_records(folder: Path, messages: Sequence[Message]) -> None:
    for name in FLEETS:
        if own := [known.kvn() for message in messages if (known := message.as_known_to(name))]:
            hidden = folder / name / f".{secrets.token_hex(8)}"  # so no agent reads half a file
            hidden.write_text("".join(own))
            hidden.rename(folder / name / f"{messages[0].message_id}.kvn")
