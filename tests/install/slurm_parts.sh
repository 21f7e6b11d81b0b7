# What slurm.sh and slurm_hosts.sh share. All that they start ends when they do.
set -euo pipefail
[ "$(id -u)" = 0 ] || { echo "This installs and starts Slurm, so it needs root." >&2; exit 2; }
install=$(dirname "${BASH_SOURCE[0]}")/debian.sh
bash "$install" slurmctld slurmd slurm-client munge
home=$(mktemp -d)
chmod 755 "$home"
export SLURM_CONF=$home/slurm.conf
pids=()

stop_daemons() {
  kill "${pids[@]}" 2>/dev/null || true
  wait "${pids[@]}" 2>/dev/null || true
}

daemon() {  # its name, and its command
  "${@:2}" </dev/null &> "$home/$1.log" & pids+=($!)
}

configure() {  # the lines that name the controller and the nodes come on standard input
  cat - >> "$SLURM_CONF"
  cat >> "$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldPort=16817
SlurmdPort=16818
SlurmUser=root
AuthInfo=socket=$home/munge.socket
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool-%n
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
PartitionName=test Nodes=ALL Default=YES State=UP MaxTime=2-00:00:00
CONF
  mkdir "$home/state"
  (umask 077; head -c 1024 /dev/urandom > "$home/munge.key")
  daemon munge munged -F -f --socket "$home/munge.socket" --key-file "$home/munge.key" \
    --pid-file "$home/munge.pid" --seed-file "$home/munge.seed"
  sleep 1
}

wait_until_idle() {  # any arguments go before sinfo
  for _ in $(seq 60); do
    [ "$("$@" timeout 2 sinfo -h -o %t 2>/dev/null)" = idle ] && return
    sleep 1
  done
  tail "$home"/*.log >&2
  return 1
}
