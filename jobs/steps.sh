# shellcheck shell=bash
# What the templates share. Nothing here depends on the site.

# shellcheck source=jobs/site.sh
. "$(dirname "${BASH_SOURCE[0]}")/site.sh"
set -euo pipefail

python=$SLABMPI_VENV/bin/python
scaling=("$python" "$SLABMPI_JOBS/../scripts/scaling.py")

# When ranks exit with a bad status, srun kills the slower ones and reports that signal instead.
# So each rank first notes in a file a status that all share: bad input, no solution, stopped.
# shellcheck disable=SC2016
rank='trap : USR1 TERM; "${@:2}"; status=$?
case $status in 2 | 3 | 75) echo "$status" >>"$1" ;; esac; exit "$status"'
note=$PWD/.slabmpi-status-$SLURM_JOB_ID

# On scancel, wait for the ranks to save their work, and do not requeue.
trap 'rm -f "$note"; exit 143' TERM

launch() { # RANKS COMMAND...
    local cpus=${SLURM_CPUS_PER_TASK:-1} status=0
    local per_node=$(((SLURM_NTASKS + SLURM_JOB_NUM_NODES - 1) / SLURM_JOB_NUM_NODES))
    local size=(--ntasks="$1")
    (($1 == SLURM_NTASKS)) || size+=(--nodes=$((($1 + per_node - 1) / per_node)))
    rm -f "$note"
    # Since SLURM 22.05, srun does not take --cpus-per-task from sbatch by itself.
    OMP_NUM_THREADS=${OMP_NUM_THREADS:-$cpus} srun "${size[@]}" --cpus-per-task="$cpus" \
        --kill-on-bad-exit=1 bash -c "$rank" rank "$note" "${@:2}" || status=$?
    [[ ! -s $note ]] || read -r status <"$note"
    rm -f "$note"
    return "$status"
}

# Status 75 means that the job was warned of its time limit, and stopped with a checkpoint.
launch_and_requeue() { # COMMAND...
    local status=0
    launch "$SLURM_NTASKS" "$@" || status=$?
    if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < SLABMPI_MAX_REQUEUES)); then
        echo "Requeueing job $SLURM_JOB_ID, to go on from its checkpoint."
        scontrol requeue "$SLURM_JOB_ID"
    fi
    return "$status"
}

# One run on each of 1, 2, 4, ... ranks and on the whole allocation; then the table and the plot.
sweep() { # FAMILY DIR [SOLVE ARGUMENT...]
    local family=$1 folder=$2 ranks=1 failure=0 lines arguments
    shift 2
    while true; do
        lines=$("${scaling[@]}" arguments "$family" "$ranks")
        mapfile -t arguments <<<"$lines"
        mkdir -p -- "$folder"
        launch "$ranks" "$python" -m slabmpi "${arguments[@]}" "$@" \
            --report "$folder/ranks-$ranks.json" || failure=$?
        ((ranks < SLURM_NTASKS)) || break
        ranks=$((2 * ranks < SLURM_NTASKS ? 2 * ranks : SLURM_NTASKS))
    done
    "${scaling[@]}" gather "$folder"
    return "$failure"
}
