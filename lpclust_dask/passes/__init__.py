"""The passes of a job over its source, each a map and a combine."""
