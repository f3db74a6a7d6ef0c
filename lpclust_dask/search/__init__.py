"""Find a clustering of the coreset for each k: by enumeration, or by a search. Start at schedule.py."""
