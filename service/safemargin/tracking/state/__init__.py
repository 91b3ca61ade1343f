"""Keeps the conjunctions in the database, and a copy of them on the conjunctions topic."""
