"""One file for each board, found through the `arraycal.boards` entry points."""
