"""Operations on a mesh that is spread over MPI ranks: partitioning, refining, curving and moving it."""
