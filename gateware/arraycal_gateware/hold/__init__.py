"""The hold loop, which keeps a moving signal still, and the fold that captures it."""
