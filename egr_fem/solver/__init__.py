"""The Solver, which runs the stages in order and keeps what the next problem can reuse."""
