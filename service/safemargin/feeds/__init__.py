"""Fetches CDMs from providers for the cdm topic. Each provider is one module, run by loop.py."""
