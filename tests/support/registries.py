"""Edits a registry file as its keeper would."""

import re

from safemargin.private.keys import public_text


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def list_keys(path, name, new, old=None):
    """Give a party the public half of a key and, if there is one, of the key that it replaces."""
    table = "[service]" if name == "service" else f"[operators.{name}]"
    lines = f'public_key = "{public_text(new)}"\n'
    lines += f'old_public_key = "{public_text(old)}"\n' if old else ""
    entry = re.search(rf"{re.escape(table)}\n(\w*public_key.*\n)+", path.read_text())
    edit(path, entry[0], f"{table}\n{lines}")
