"""Tells whether a host is this machine, so that traffic to it crosses no network."""

import ipaddress


def is_loopback(host: str | None) -> bool:
    """Return True for `localhost` and for a loopback address. No name is looked up."""
    try:
        return ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return (host or "").lower() == "localhost"
