#!/usr/bin/env bash
# Run a command beside a private one-node Slurm on loopback, and stop that Slurm afterwards.
. "$(dirname "$0")/slurm_parts.sh"
trap 'stop_daemons; rm -rf "$home"' EXIT
configure <<CONF
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
CONF
daemon slurmctld slurmctld -D
mkdir "$home/spool-localhost"
daemon slurmd slurmd -D -N localhost
wait_until_idle
"$@"
