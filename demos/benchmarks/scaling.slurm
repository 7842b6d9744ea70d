#!/bin/sh
# An example for a cluster. NOT RUN: no Slurm cluster was at hand, so adapt and check it.
#SBATCH --job-name=egr-fem-scaling
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --time=02:00:00

# Use a DOLFINx built with the cluster's MPI, and submit from a folder that all nodes share.
python demos/benchmarks/scaling.py --molecule protein.pqr --h 1.0 --refine 1 \
    --ranks 8 16 32 64 128 --launcher "srun --cpu-bind=cores -n" --out "scaling-$SLURM_JOB_ID"
