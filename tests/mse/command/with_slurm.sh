#!/usr/bin/env bash
# Installs a one-node Slurm from Debian's packages, starts it on loopback, runs a command (by
# default the Slurm test), and stops it again. It needs root, so use a container or a CI machine.
set -euo pipefail
cd "$(dirname "$0")/../../.."
[ $# -gt 0 ] || set -- pytest -m slow tests/mse/command/test_slurm.py

# Slurm listens on the address of the host's name, so that must be a loopback address.
if ! getent ahostsv4 "$(hostname)" | awk '$1 !~ /^127\./ {far = 1} END {exit far || !NR}'; then
    [ "$(hostname)" != localhost ] || { echo "localhost is not on loopback" >&2; exit 1; }
    exec unshare --uts bash -c 'hostname localhost && exec "$@"' _ tests/mse/command/with_slurm.sh "$@"
fi

if ! command -v slurmctld slurmd sbatch munged | wc -l | grep -qx 4; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        slurmctld slurmd slurm-client munge >/dev/null
fi

state=$(mktemp -d)
chmod 755 "$state"
daemons=()
stop() {
    timeout 10 scancel --me 2>/dev/null || true
    for _ in $(seq 30); do
        [ -n "$(timeout 10 squeue --noheader 2>/dev/null)" ] || break
        sleep 1
    done
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$state"
}

host=$(hostname -s)
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$state/munge.socket,cred_expire=10
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,bf_interval=2
SlurmdParameters=config_overrides
KillWait=2
ReturnToService=2
MailProg=/bin/true
StateSaveLocation=$state
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
NodeName=$host NodeAddr=127.0.0.1 CPUs=2
PartitionName=test Nodes=ALL Default=YES State=UP
CONF
trap stop EXIT

mungekey --create --keyfile "$state/munge.key"
munged --foreground --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" >"$state/munged.log" 2>&1 &
daemons+=($!)
sleep 1
for daemon in slurmctld slurmd; do
    $daemon -D >"$state/$daemon.log" 2>&1 &
    daemons+=($!)
done

for _ in $(seq 30); do
    if [ "$(timeout 10 sinfo --noheader --format=%T 2>/dev/null)" = idle ]; then
        TUNA_MSE_TEST_SLURM=1 "$@"
        exit
    fi
    sleep 1
done
tail "$state"/*.log >&2
echo "Slurm did not start." >&2
exit 1
