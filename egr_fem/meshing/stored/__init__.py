"""Reading and writing mesh files, and checking that a stored mesh suits a problem."""
