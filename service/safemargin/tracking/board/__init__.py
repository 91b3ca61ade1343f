"""Serves the board, its pictures and the HTTP API."""
