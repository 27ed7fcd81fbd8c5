"""These modules read one file format or folder layout each, and return splits."""
