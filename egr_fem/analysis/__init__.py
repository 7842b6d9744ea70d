"""From a solution to answers: forces, the field at points, error estimates and warnings."""
