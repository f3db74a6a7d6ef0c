"""From a digest to a curve: enumerate, refine, price, bound and suggest."""
