"""Centres in the data's own columns: labelling rows by them, refining them, and their files."""
