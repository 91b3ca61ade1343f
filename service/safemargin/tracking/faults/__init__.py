"""Notices faults of safemargin itself, and tells the receivers when each begins and ends."""
