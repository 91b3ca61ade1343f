"""Orbital frames, elements and propagation, and the assessment of a pass along curved orbits."""
