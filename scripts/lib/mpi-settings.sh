# shellcheck shell=sh
# Open MPI's settings, loaded by the venv's activate script. A value that is already set wins.
# Open MPI 4 reads the OMPI_MCA names; the launcher of Open MPI 5 reads the PRTE_MCA ones.

if [ "$(id -u)" = 0 ]; then
    export OMPI_ALLOW_RUN_AS_ROOT="${OMPI_ALLOW_RUN_AS_ROOT-1}"
    export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="${OMPI_ALLOW_RUN_AS_ROOT_CONFIRM-1}"
fi

# Allow more ranks than cores, and let a waiting rank hand its core to a working one.
export OMPI_MCA_rmaps_base_oversubscribe="${OMPI_MCA_rmaps_base_oversubscribe-1}"
export PRTE_MCA_rmaps_default_mapping_policy="${PRTE_MCA_rmaps_default_mapping_policy-:oversubscribe}"
export OMPI_MCA_mpi_yield_when_idle="${OMPI_MCA_mpi_yield_when_idle-1}"

# By default one or two ranks are bound to a core each, which leaves none for BLAS threads.
export OMPI_MCA_hwloc_base_binding_policy="${OMPI_MCA_hwloc_base_binding_policy-none}"
export PRTE_MCA_hwloc_default_binding_policy="${PRTE_MCA_hwloc_default_binding_policy-none}"

# Containers forbid reading another process's memory, and Open MPI 4 complains at every message.
export OMPI_MCA_btl_vader_single_copy_mechanism="${OMPI_MCA_btl_vader_single_copy_mechanism-none}"

# Asking the kernel for routes makes Open MPI 5 warn that ranks on one host cannot reach each other.
export OMPI_MCA_reachable="${OMPI_MCA_reachable-^netlink}"
