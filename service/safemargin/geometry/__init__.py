"""Solvers and the collision probability, on bare arrays."""

from safemargin.geometry.library import Margin, margin, overlap

__all__ = ["Margin", "margin", "overlap"]
