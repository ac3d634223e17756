"""The beamformer's side: every element's chips, added to its traffic and corrected."""
