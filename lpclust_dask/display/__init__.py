"""Results for people: tables, plots and sentences, the same in a terminal and a notebook."""
