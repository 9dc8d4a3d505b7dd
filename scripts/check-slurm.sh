#!/bin/sh
# Runs the recipe of docs/clusters.md on a one-node SLURM, whose node another job holds at first. The SLURM has its own
# loopback network, processes and temporary folder, so it neither meets nor changes one that the machine runs.
# Needs root, Debian's slurmctld, slurmd, slurm-client, munge and iproute2, and a Python with symstat[cluster].
# Usage: [QUEUE_SECONDS=660] scripts/check-slurm.sh PYTHON
set -eu
[ $# -eq 1 ] || { echo "Usage: [QUEUE_SECONDS=660] $0 PYTHON" >&2; exit 2; }
fail() {
    echo "$1" >&2
    exit 1
}

if [ -z "${SYMSTAT_SLURM_FOLDER:-}" ]; then
    [ "$(id -u)" -eq 0 ] || fail "SLURM's node daemon and the private network need root."
    for program in slurmctld slurmd sbatch munged ip unshare; do
        command -v $program >/dev/null || fail "$program is missing. The head of $0 lists the packages."
    done
    SYMSTAT_SLURM_FOLDER=$(mktemp -d)
    export SYMSTAT_SLURM_FOLDER
    trap 'rm -rf "$SYMSTAT_SLURM_FOLDER"' EXIT
    trap 'exit 130' INT TERM
    # When the namespace's first process ends, the kernel ends the daemons and their jobs.
    unshare --net --pid --fork --kill-child --mount-proc sh "$0" "$1"
    exit
fi

repository=$(cd "$(dirname "$0")/.." && pwd)
python=$("$1" -c 'import sys, dask_jobqueue; print(sys.executable)')
queue_seconds=${QUEUE_SECONDS:-660}
scratch=$SYMSTAT_SLURM_FOLDER
cd "$scratch"
trap '[ $? -eq 0 ] || find "$scratch" -name "*.log" -o -name "slurm-*.out" | xargs tail -n 30' EXIT
trap 'exit 130' INT TERM
ip link set lo up
ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, the C library tells SLURM that there is no IPv4
export SLURM_CONF="$scratch/slurm.conf" DASK_JOBQUEUE__SLURM__INTERFACE=lo DASK_TEMPORARY_DIRECTORY="$scratch"

# The node claims the size of one of the recipe's jobs, so the other seven stay in the queue.
mkdir state spool
cat >slurm.conf <<CONF
ClusterName=check
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
MailProg=/bin/true
SlurmdParameters=config_overrides
NodeName=node NodeAddr=127.0.0.1 CPUs=16 RealMemory=32768
PartitionName=cpu Nodes=node Default=YES
CONF
(umask 077 && head -c 128 /dev/urandom >munge.key)
chmod 711 . # munged wants its socket within everyone's reach
munged --foreground --key-file "$scratch/munge.key" --socket "$scratch/munge.socket" \
    --pid-file "$scratch/munged.pid" --seed-file "$scratch/munged.seed" >munged.log 2>&1 &

await() {
    deadline=$(($(date +%s) + 60))
    until eval "$1" 2>/dev/null; do
        [ "$(date +%s)" -lt $deadline ] || fail "$2"
        sleep 1
    done
}
await '[ -S munge.socket ]' "munged did not start."
slurmctld -D >slurmctld.log 2>&1 &
slurmd -D -N node >slurmd.log 2>&1 &
await '[ "$(sinfo --noheader --format %t)" = idle ]' "SLURM's node did not come up."

"$python" -m symstat simulate --sym I2 --particles 1500 --snr 0 --out run --quiet >simulate.log
cd run
mv particles.star run_data.star
awk '/^```/ { inside = ($0 == "```python"); next } inside' "$repository/docs/clusters.md" >recipe.py

sbatch --quiet --exclusive --output /dev/null --wrap "sleep $queue_seconds"
began=$(date +%s)
timeout $((queue_seconds + 900)) "$python" recipe.py >../recipe.log 2>&1 &
recipe=$!
await '[ "$(squeue --noheader --states PENDING | wc -l)" -eq 8 ]' "The recipe's eight jobs did not wait in the queue."
wait $recipe || fail "The recipe failed."
seconds=$(($(date +%s) - began))
grep "has no workers" ../recipe.log || fail "The job did not say that it waits."
await '[ -z "$(squeue --noheader)" ]' "The recipe left jobs in the queue."

mv located on-slurm
"$python" -m symstat locate run_data.star --sym I2 --out located --quiet
for file in located/*.mrc located/*.star; do
    cmp "$file" "on-slurm/${file#located/}"
done
echo "ok: $(sinfo --version), $seconds s with the node held for $queue_seconds s, and the same files as without Dask"
