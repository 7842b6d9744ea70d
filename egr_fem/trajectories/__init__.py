"""The energies of each frame of a trajectory. Each rank solves whole frames, and a killed run can resume."""
