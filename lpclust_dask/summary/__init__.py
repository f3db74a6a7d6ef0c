"""What is kept of the data: a coreset of sketched rows and a linear sketch of all rows."""
