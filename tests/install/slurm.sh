#!/usr/bin/env bash
# Run a command beside a private one-node Slurm on loopback, and stop that Slurm afterwards.
set -euo pipefail
[ "$(id -u)" = 0 ] || { echo "This installs and starts Slurm, so it needs root." >&2; exit 2; }
bash "$(dirname "$0")/debian.sh" slurmctld slurmd slurm-client munge
home=$(mktemp -d)
chmod 755 "$home"
pids=()
trap 'kill "${pids[@]}" 2>/dev/null || true; wait; rm -rf "$home"' EXIT
export SLURM_CONF=$home/slurm.conf
cat > "$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket=$home/munge.socket
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=test Nodes=localhost Default=YES State=UP MaxTime=2-00:00:00
CONF
mkdir "$home/state" "$home/spool"
(umask 077; head -c 1024 /dev/urandom > "$home/munge.key")
munged -F -f --socket "$home/munge.socket" --key-file "$home/munge.key" \
  --pid-file "$home/munge.pid" --seed-file "$home/munge.seed" &> "$home/munge.log" & pids+=($!)
sleep 1
slurmctld -D &> "$home/slurmctld.log" & pids+=($!)
slurmd -D -N localhost &> "$home/slurmd.log" & pids+=($!)
for _ in $(seq 30); do
  if [ "$(sinfo -h -o %t 2>/dev/null)" = idle ]; then
    "$@"
    exit
  fi
  sleep 1
done
tail "$home"/*.log >&2
exit 1
