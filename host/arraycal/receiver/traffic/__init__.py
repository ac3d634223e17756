"""Subtracts the array's own traffic from a source, given the operator's copy of it.

`canceller.py` runs it, and `docs/traffic.md` derives it.
"""
