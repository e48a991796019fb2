# shellcheck shell=bash
# What setup, run, test and .ci/run share: where things are, and how to speak and fail.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
venv=$(realpath -m -- "${SLABMPI_VENV:-$root/.venv}")
export SLABMPI_VENV=$venv

say() { echo "${0##*/}: $*" >&2; }

die() {
    say "$@"
    exit 2
}

# The cores that we may use, within a container's CPU quota too.
cores() {
    local count quota=max period=1
    count=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc)
    [[ ! -r /sys/fs/cgroup/cpu.max ]] || read -r quota period </sys/fs/cgroup/cpu.max
    if [[ $quota != max ]] && ((quota < count * period)); then
        count=$(((quota + period - 1) / period))
    fi
    echo "$count"
}

enter_venv() { # [SETUP OPTION...]
    "$root/scripts/setup" "$@"
    # shellcheck disable=SC1091
    . "$venv/bin/activate"
    # Open MPI spends 0.2 s of every start looking for fast networks that this machine lacks.
    if ! compgen -G '/sys/class/infiniband/*' >/dev/null && [[ ! -e /sys/class/cxi ]]; then
        export OMPI_MCA_pml=${OMPI_MCA_pml-ob1}
    fi
}
