"""From a summary to a curve: enumerate, refine, price, bound and suggest."""
