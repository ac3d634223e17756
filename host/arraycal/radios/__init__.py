"""Live samples: from standard input or a radio, and the stages that trim and keep them."""
