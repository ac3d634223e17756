"""Calibrating again and again from one source, and noticing what changes."""
