"""Code that the demos share. Each folder of demos reaches it through a symbolic link named `study`."""
