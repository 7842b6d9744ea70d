"""From closed triangulations to curved tetrahedra: `fill`, then `curving`."""
