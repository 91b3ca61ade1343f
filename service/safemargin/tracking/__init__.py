"""Follows each conjunction over its updates, shows it on the board, and pages people."""
