"""Data that is a Python object: arrays, data frames, and whatever speaks Arrow."""
