"""The clustering cost of a large dataset for every k, in one pass."""
