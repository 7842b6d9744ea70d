"""Writers and readers of a folder of results."""
