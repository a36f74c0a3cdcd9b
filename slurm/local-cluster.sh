#!/bin/bash
# Run a command beside a private one-node SLURM cluster, which ends with it:
#     slurm/local-cluster.sh bash
# Needs root, and Debian's slurm-wlm, munge and iproute2. Everything runs in a network namespace that has
# only loopback, so nothing listens on the machine's own interfaces.
set -euo pipefail
[ $# -gt 0 ] || { echo "usage: $0 COMMAND [ARGUMENT ...]" >&2; exit 2; }
if [ "$1" != --inside ]; then
    exec unshare --net "$0" --inside "$@"
fi
shift

home=$(mktemp -d /tmp/parspm-slurm.XXXXXX)
chmod 755 "$home"
node=$(hostname -s)
stop() {
    scancel --user root 2>/dev/null || true
    for _ in $(seq 50); do
        [ -n "$(timeout 5 squeue --noheader 2>/dev/null)" ] || break
        sleep 0.2
    done
    for daemon in slurmd slurmctld munged; do
        pid=$(cat "$home/$daemon.pid" 2>/dev/null) || continue
        kill "$pid" 2>/dev/null && timeout 10 tail --pid="$pid" --sleep-interval=0.1 -f /dev/null || true
    done
    rm -rf "$home"
}
trap stop EXIT

mkdir "$home/state" "$home/spool"
export SLURM_CONF=$home/slurm.conf
cat >"$SLURM_CONF" <<END
ClusterName=parspm
SlurmUser=root
SlurmctldHost=$node(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
# A requeued job may not start until its old credential has expired.
AuthInfo=socket=$home/munge.sock,cred_expire=5
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
$(for daemon in Slurmctld Slurmd; do
    echo "${daemon}PidFile=$home/${daemon,,}.pid"
    echo "${daemon}LogFile=$home/${daemon,,}.log"
done)
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
MailProg=/bin/true
KillWait=5
ReturnToService=2
# The node claims more cores than it may have, so that several jobs fit.
SlurmdParameters=config_overrides
NodeName=$node NodeAddr=127.0.0.1 CPUs=16
PartitionName=debug Nodes=ALL Default=YES State=UP
END

ip link set lo up
ip address add 127.0.0.2/8 dev lo # without a second address, name look-up fails
# Open MPI ignores loopback once it has two addresses, unless told otherwise.
export OMPI_MCA_oob_tcp_if_include=lo OMPI_MCA_btl_tcp_if_include=lo
mungekey --create --keyfile="$home/munge.key"
munged --key-file="$home/munge.key" --socket="$home/munge.sock" \
    --pid-file="$home/munged.pid" --log-file="$home/munged.log" --seed-file="$home/munged.seed"
slurmctld
slurmd
for _ in $(seq 150); do
    if [ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ]; then
        "$@"
        exit
    fi
    sleep 0.2
done
echo "the node did not come up:" >&2
tail -n 20 "$home"/*.log >&2
exit 1
