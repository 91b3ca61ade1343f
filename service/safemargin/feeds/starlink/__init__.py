"""Fetches CDMs from Starlink's screening service, over mutual TLS."""
