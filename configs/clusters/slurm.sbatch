#!/usr/bin/env bash
# A sweep on Slurm. NOT RUN by this project, which has no Slurm: adapt it, and try it small first.
#
#   sbatch slurm.sbatch study.toml /shared/result.zarr
#
# Every node needs the same qsweep[cluster] on its PATH. A job that is requeued resumes from the store.
# This is your own Ray, with Ray's defaults: see "Your own cluster" in docs/guides/long-sweeps.md.
#SBATCH --job-name=qsweep
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --no-kill
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

export RAY_USAGE_STATS_ENABLED=0 RAY_AUTH_MODE=token
RAY_AUTH_TOKEN=$(python3 -c "import secrets; print(secrets.token_hex(32))")
export RAY_AUTH_TOKEN

# This script runs on the first node, which is the head and the driver's.
head=$(hostname --ip-address | cut -d" " -f1)
ray start --head --node-ip-address="$head" --port=6379 --include-dashboard=false

# The sweep starts at once, and each node gets work when it joins.
if ((SLURM_JOB_NUM_NODES > 1)); then
    others=$((SLURM_JOB_NUM_NODES - 1))
    srun --no-kill --kill-on-bad-exit=0 --nodes=$others --ntasks=$others --exclude="$SLURMD_NODENAME" \
        ray start --address="$head:6379" --block &
fi

qsweep run "$1" -o "$2" --ray "$head:6379"
