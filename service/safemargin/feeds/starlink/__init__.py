"""Fetches CDMs from Starlink's screening service, over mutual TLS."""

from safemargin.feeds.starlink.cdms import Starlink

__all__ = ["Starlink"]
