"""Holds the rules for what people do about a conjunction, and for when worse news undoes it."""
