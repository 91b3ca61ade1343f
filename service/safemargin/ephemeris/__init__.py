"""Reads an operator's ephemeris files, and finds the state and covariance at a given time."""
