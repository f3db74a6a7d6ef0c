"""Distances and centres in l_p: the compiled loops that everything above is built from."""
