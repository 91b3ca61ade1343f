"""Writes the report of a period: its concerns, what people decided, and the burns."""
