"""From a summary to a curve: enumerate or search, and then estimate and bound each cost."""
