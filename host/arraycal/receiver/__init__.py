"""The software receiver: from unsynchronised samples to a fold, and from that to the gains.

`measure.py` runs it, and `docs/receiver.md` derives it.
"""
