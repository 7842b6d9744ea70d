"""Readers of the topologies and frames that molecular dynamics programs write."""
