"""gmsh runs in a child process, so that its crashes and endless loops become ordinary errors."""
