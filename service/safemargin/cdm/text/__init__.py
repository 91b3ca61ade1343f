"""Former import paths, until their users have moved."""
