"""Recordings: the files of samples that radios and instruments save."""
