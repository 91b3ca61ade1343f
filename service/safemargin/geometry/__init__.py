"""Distances between ellipsoids and the probability of collision, on plain arrays."""

from safemargin.geometry.library import Margin, margin, overlap

__all__ = ["Margin", "margin", "overlap"]
