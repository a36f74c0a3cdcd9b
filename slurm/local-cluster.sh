#!/bin/bash
# Run a command beside a private SLURM cluster of two nodes, which ends with it:
#     slurm/local-cluster.sh bash
# Needs root, and Debian's slurm-wlm, munge and iproute2. Everything runs in a network namespace that has
# only loopback, so nothing listens on the machine's own interfaces.
#
# Each node has its own name, slurmd, processes, temporary folder and compile cache. Its disk is
# $CLUSTER/NODE. To crash it, kill the child of the process in $CLUSTER/NODE.pid; it then boots again.
set -euo pipefail
[ $# -gt 0 ] || { echo "usage: $0 COMMAND [ARGUMENT ...]" >&2; exit 2; }
case $1 in
--inside) shift ;;
--boot)
    hostname "$2"
    mount --bind "$CLUSTER/$2" "$CLUSTER/local"
    mount -t tmpfs none /dev/shm
    # This shell stays as the node's first process, whose end is that of all others.
    trap exit TERM
    slurmd -D -b >/dev/null 2>&1 &
    wait
    exit
    ;;
*) exec unshare --net --mount --uts "$0" --inside "$@" ;;
esac

CLUSTER=$(mktemp -d /tmp/parspm-slurm.XXXXXX)
chmod 755 "$CLUSTER"
nodes=(node1 node2)
keepers=()
stop() {
    scancel --user root 2>/dev/null || true
    for _ in $(seq 50); do
        [ -n "$(timeout 5 squeue --noheader 2>/dev/null)" ] || break
        sleep 0.2
    done
    touch "$CLUSTER/stopping"
    for node in "${nodes[@]}"; do
        kill -KILL "$(cat "$CLUSTER/$node.pid" 2>/dev/null)" 2>/dev/null || true
    done
    for daemon in slurmctld munged; do
        pid=$(cat "$CLUSTER/$daemon.pid" 2>/dev/null) || continue
        kill "$pid" 2>/dev/null && timeout 10 tail --pid="$pid" --sleep-interval=0.1 -f /dev/null || true
    done
    [ ${#keepers[@]} = 0 ] || wait "${keepers[@]}"
    rm -rf "$CLUSTER"
}
trap stop EXIT

keep_up() {
    until [ -e "$CLUSTER/stopping" ]; do
        unshare --uts --mount --pid --mount-proc --kill-child "$0" --boot "$1" &
        echo $! >"$CLUSTER/$1.pid"
        wait $! 2>/dev/null || sleep 0.5
    done
}

mkdir -p "$CLUSTER"/{state,local,node1,node2}/
mkdir -m 700 "$CLUSTER"/{local,node1,node2}/{tmp,cache,spool}
export CLUSTER SLURM_CONF=$CLUSTER/slurm.conf TMPDIR=$CLUSTER/local/tmp PARSPM_CACHE=$CLUSTER/local/cache
cat >"$SLURM_CONF" <<END
ClusterName=parspm
SlurmUser=root
SlurmctldHost=login
# A requeued job may not start until its old credential has expired.
AuthInfo=socket=$CLUSTER/munge.sock,cred_expire=5
StateSaveLocation=$CLUSTER/state
SlurmctldPidFile=$CLUSTER/slurmctld.pid
SlurmctldLogFile=$CLUSTER/slurmctld.log
SlurmdSpoolDir=$CLUSTER/local/spool
SlurmdPidFile=$CLUSTER/local/slurmd.pid
SlurmdLogFile=$CLUSTER/local/slurmd.log
TmpFS=$TMPDIR
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,sched_min_interval=0,batch_sched_delay=0
MailProg=/bin/true
KillWait=5
ReturnToService=2
# Small, so that a test can pass it.
MaxArraySize=4
# The nodes are unlike, and claim cores that the machine may not have.
SlurmdParameters=config_overrides
NodeName=node1 Port=6821 CPUs=3
NodeName=node2 Port=6822 CPUs=2
PartitionName=debug Nodes=ALL Default=YES State=UP
PartitionName=hidden Nodes=ALL Hidden=YES State=UP
END

# Open MPI takes an interface's first address, and between nodes none in 127.0.0.0/8. This one is reserved for examples.
ip address add 192.0.2.1/24 dev lo scope host
ip link set lo up
# The nodes' addresses lead to loopback without being its own, or Open MPI would take both nodes for one.
printf '%s\n' "127.0.0.1 localhost login" "127.0.1.1 node1" "127.0.1.2 node2" >"$CLUSTER/hosts"
mount --bind "$CLUSTER/hosts" /etc/hosts
hostname login
export OMPI_MCA_oob_tcp_if_include=lo OMPI_MCA_btl_tcp_if_include=lo OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,vader,tcp

mungekey --create --keyfile="$CLUSTER/munge.key"
munged --key-file="$CLUSTER/munge.key" --socket="$CLUSTER/munge.sock" \
    --pid-file="$CLUSTER/munged.pid" --log-file="$CLUSTER/munged.log" --seed-file="$CLUSTER/munged.seed"
slurmctld
for node in "${nodes[@]}"; do
    keep_up "$node" </dev/null >&2 &
    keepers+=($!)
done
for _ in $(seq 150); do
    if [ "$(sinfo --noheader --partition=debug --format=%T 2>/dev/null)" = idle ]; then
        "$@"
        exit
    fi
    sleep 0.2
done
echo "the nodes did not come up:" >&2
tail -n 20 "$CLUSTER"/*.log "$CLUSTER"/node?/*.log >&2
exit 1
