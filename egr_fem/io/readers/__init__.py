"""Readers of users' files: molecules and points."""
