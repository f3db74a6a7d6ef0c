"""The suggested k: bends in the curve, dips in the density, and the silhouette."""
