"""From a solution to answers: forces, the per-atom decomposition, and the field at points."""
