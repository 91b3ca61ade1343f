"""Private sessions judge a conjunction with operators' own data, which stays with its owner.

`agent/` runs at an operator and `coordinator/` in the service. They share `protocol/`, and
`checks.py` decides when such a result may lower a level.
"""
