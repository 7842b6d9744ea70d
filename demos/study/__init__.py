"""What the demos of recovery share; none of these is a demo itself."""
