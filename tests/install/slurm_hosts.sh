#!/usr/bin/env bash
# Run a command on the head of a private Slurm with three nodes. Each host is a network namespace
# with no way out, and each node's link has a round trip of 20 ms.
#
# The command may set the head's link node1, node2 or node3 down, to cut that node off.
# node3 sees an empty folder in place of $SERE_SCRATCH.
. "$(dirname "$0")/slurm_parts.sh"
bash "$install" iproute2 vde-switch vde-wirefilter
hosts=(head node1 node2 node3)
export SERE_SCRATCH=$home/scratch
mkdir "$SERE_SCRATCH"

remove_hosts() {
  for host in "${hosts[@]}"; do
    ip netns pids "sere$$-$host" 2>/dev/null | xargs -r kill -9 2>/dev/null || true
    ip netns delete "sere$$-$host" 2>/dev/null || true
  done
}
trap 'stop_daemons; remove_hosts; rm -rf "$home"' EXIT

# Usage: on HOST COMMAND..., with that host's name and its view of the files.
cat > "$home/on" <<ON
#!/usr/bin/env bash
exec nsenter "--net=/run/netns/sere$$-\$1" unshare --uts --mount bash -ec '
  hostname "\$0"
  mount --bind "$home/hosts" /etc/hosts
  [ "\$0" != node3 ] || mount -t tmpfs empty "$SERE_SCRATCH"
  exec "\$@"' "\$@"
ON
chmod +x "$home/on"

echo "127.0.0.1 localhost" > "$home/hosts"
for i in 0 1 2 3; do
  echo "10.77.0.1$i ${hosts[i]}" >> "$home/hosts"
  ip netns add "sere$$-${hosts[i]}"
  ip -n "sere$$-${hosts[i]}" link set lo up
done

head=(ip -n "sere$$-head")
"${head[@]}" link add lan up type bridge
"${head[@]}" address add 10.77.0.10/24 dev lan
for i in 1 2 3; do
  node=(ip -n "sere$$-node$i")
  "${head[@]}" link add "node$i" type veth peer name eth0 netns "sere$$-node$i"
  "${node[@]}" address add "10.77.0.1$i/24" dev eth0
  "${node[@]}" link set eth0 up
  # The delay comes from a program between two taps, since a kernel may lack netem.
  "${head[@]}" link add "bridge$i" up type bridge
  "${head[@]}" tuntap add "near$i" mode tap
  "${head[@]}" tuntap add "far$i" mode tap
  "${head[@]}" link set "node$i" master "bridge$i" up
  "${head[@]}" link set "near$i" master "bridge$i" up
  "${head[@]}" link set "far$i" master lan up
  "$home/on" head vde_switch --daemon --hub --tap "near$i" --sock "$home/hub$i" </dev/null
  "$home/on" head setsid -f sh -c "sleep infinity | wirefilter -v $home/hub$i:tap://far$i -d 10" \
    </dev/null &> "$home/delay$i.log"
done

configure <<CONF
SlurmctldHost=head
SlurmdTimeout=30
ReturnToService=2
NodeName=node[1-3] CPUs=1 RealMemory=8000
CONF
daemon slurmctld "$home/on" head slurmctld -D
for node in "${hosts[@]:1}"; do
  mkdir "$home/spool-$node"
  daemon "$node" "$home/on" "$node" slurmd -D -N "$node"
done
wait_until_idle "$home/on" head
"$home/on" head "$@"
