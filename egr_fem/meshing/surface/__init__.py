"""From the exact surface to closed triangulations: `contour`, then `remesh`."""
