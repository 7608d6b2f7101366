"""A real one-node Slurm in a network namespace of its own. It needs root, and the packages that .ci/run installs."""

import contextlib
import os
import re
import socket
import subprocess
import time

from commands import ENVIRONMENT, PATIENCE, ROOT

GRACE = 8
CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
MpiDefault=none
MailProg=/bin/true
KillWait={grace}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/ctld.pid
SlurmdPidFile={folder}/d.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=4
PartitionName=main Nodes=ALL Default=YES State=UP
PartitionName=urgent Nodes=ALL PriorityTier=2 State=UP
"""
# Without a second address the daemons' name look-ups fail.
NETWORK = "ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo up && exec cat"


class Slurm:
    def __init__(self, folder, namespace):
        self.folder, self._enter = folder, ("nsenter", "--net", "--target", str(namespace))
        self._environment = ENVIRONMENT | {"SLURM_CONF": str(folder / "slurm.conf")}
        self._environment |= {"OMPI_MCA_oob_tcp_if_include": "lo", "OMPI_MCA_btl": "self,vader"}

    def start(self, *command, **keywords):
        return subprocess.Popen([*self._enter, *map(str, command)], env=self._environment, text=True, **keywords)

    def __call__(self, *command, cwd=None):
        return self.start(*command, cwd=cwd, stdout=subprocess.PIPE).communicate()[0].strip()

    def submit(self, cwd, *arguments, ranks=2, options=()):
        options = ("--parsable", f"--ntasks={ranks}", "--output=log", *options)
        return int(self("sbatch", *options, ROOT / "examples/slurm_requeue.sh", *arguments, cwd=cwd))

    def job(self, number):
        return dict(re.findall(r"(\w+)=(\S*)", self("scontrol", "show", "job", number)))

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, self("scontrol", "show", "job")
            time.sleep(0.2)

    def wait_for_state(self, number, *states):
        self.wait_until(lambda: self.job(number)["JobState"] in states)


@contextlib.contextmanager
def running_slurm(folder):
    assert os.geteuid() == 0, "the tests with Slurm need root; leave them out with -k 'not slurm'"
    host = socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder, grace=GRACE))
    with contextlib.ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        holder = stack.enter_context(subprocess.Popen(["unshare", "--net", "sh", "-c", NETWORK], **pipes))
        assert holder.stdout.readline() == b"up\n"
        slurm, log = Slurm(folder, holder.pid), stack.enter_context((folder / "daemons.log").open("w"))
        for command in (("slurmctld", "-D", "-c"), ("slurmd", "-D")):
            stack.callback(stack.enter_context(slurm.start(*command, stdout=log, stderr=log)).terminate)
        slurm.wait_until(lambda: slurm("sinfo", "--noheader", "--format=%t") == "idle")
        try:
            yield slurm
        finally:
            slurm("scancel", "--partition=main")
            slurm.wait_until(lambda: not slurm("squeue", "--noheader"))
