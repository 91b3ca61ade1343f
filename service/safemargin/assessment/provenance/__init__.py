"""Rules on where a CDM comes from: its pass, its source, its date, and which CDM it replaces.

The tracker, the planner and the renewal of private sessions all use these rules, so they agree.
"""
