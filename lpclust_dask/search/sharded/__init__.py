"""The search for large k on a coreset that no one process holds. Start at search.py."""
