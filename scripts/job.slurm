#!/usr/bin/env bash
# sbatch scripts/job.slurm CASE DIR [--set KEY=VALUE]…, with subdiffx's environment active.
# Five minutes before the time limit it writes a checkpoint and requeues itself.
# Not tried on a real cluster.
#SBATCH --ntasks=8
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
case=$1 folder=$2
shift 2

if [ "${SLURM_RESTART_COUNT:-0}" -gt 0 ] && [ -e "$folder/case.toml" ]; then
    arguments=(--resume "$folder")
else
    arguments=("$case" --output "$folder" "$@")
fi

# The shell hears a signal only while it waits for a job in the background.
mpirun -n "$SLURM_NTASKS" python -m app.solve "${arguments[@]}" &
solver=$!
trap 'kill -USR1 "$solver"' USR1
while kill -0 "$solver" 2>/dev/null; do wait "$solver"; done
wait "$solver"
status=$?

if [ "$status" -eq $((128 + $(kill -l USR1))) ]; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
