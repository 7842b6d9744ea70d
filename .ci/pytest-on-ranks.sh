#!/bin/sh
# pytest-on-ranks.sh RANKS ARGUMENT... runs pytest under the mpirun that is first on the path.
set -eu
ranks=$1
shift

# There may be more ranks than cores. So Open MPI must allow that, and waiting ranks must give up their cores.
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe PRTE_MCA_hwloc_default_binding_policy=none
export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 OMPI_MCA_mpi_yield_when_idle=true

# The ranks all run the same tests, so only the first one's report is shown; any failure is printed in full.
exec timeout -k 10 900 mpirun -n "$ranks" sh -c \
    '[ "${PMI_RANK:-$OMPI_COMM_WORLD_RANK}" = 0 ] || exec >/dev/null; exec pytest -q -p no:cacheprovider --color no "$@"' \
    pytest "$@" </dev/null
