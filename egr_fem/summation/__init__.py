"""Fast sums of the Coulomb and the screened Coulomb potential over many charges."""
