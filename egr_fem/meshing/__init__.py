"""From atoms to a body-fitted, tagged, curved tetrahedral mesh."""
