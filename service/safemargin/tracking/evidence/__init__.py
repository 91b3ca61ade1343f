"""Decides which of a conjunction's updates sets its level.

Any update may raise a level, but only better evidence may lower it. Everything in this package is
a pure function of a conjunction's history.
"""
