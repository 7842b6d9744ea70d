"""The energies of each frame of a trajectory. Ranks take whole frames, and a killed run can go on."""
