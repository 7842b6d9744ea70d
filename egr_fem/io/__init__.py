"""Readers of molecules, and writers and readers of results."""
