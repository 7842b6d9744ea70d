"""The physical model, and the records that the stages exchange."""
