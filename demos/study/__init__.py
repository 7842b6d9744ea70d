"""What the demos share; none of these is a demo itself."""
