"""``replay --slurm``: its files, and what a real slurmctld makes of them."""

import contextlib
import getpass
import math
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest
from logs import cluster_log

import qbench
import qenv
from baselines.rules.backfill.order import parse
from baselines.tuning.by_replay import Found
from qbench.studies.replay import search
from qbench.views import slurm

LOG = cluster_log(1500)
RULE = "backfill:need=0.5,time=1,halving=1min,reserve=10min,reservations=all"
SLURMCTLD = shutil.which("slurmctld", path=f"{os.environ['PATH']}:/usr/sbin")


@pytest.fixture
def found_at_once(monkeypatch):
    monkeypatch.setattr(search, "best_by_replay", lambda *given: Found(RULE, 1))


def settings_in(folder):
    lines = (folder / "slurm.conf").read_text(encoding="utf-8").splitlines()
    return dict(line.split("=", 1) for line in lines if line and not line.startswith("#"))


@pytest.mark.slow
def test_the_search_keeps_to_rules_that_slurm_can_run_and_beats_its_default(qbench):
    cluster_log(6000).to_csv("log.csv", index=False)
    qbench("fit", "log.csv", "--period", "5min", "--servers", 32, "--out", "s.toml")
    result = qbench.json("replay", "log.csv", "--scenario", "s.toml", "--slurm", "new/etc")
    order = parse(result["verdict"]["adopt"].partition(":")[2])
    assert result["verdict"]["baseline"] == "backfill:reservations=all" and result["holdout"]["later_jobs"] == 2400
    assert order.reserves_for_all and order.changed.keys() <= {"need", "time", "halving", "reserve", "reservations"}
    for name in slurm.FILES:
        text = " ".join(word for word in Path("new/etc", name).read_text("utf-8").split() if word not in ("#", "--"))
        assert order.name in text and "Fair share" in text and "whole nodes" in text and "NOT RECOMM" not in text


def test_the_age_factor_adds_as_much_in_one_halving_time_as_half_the_key_does(found_at_once, tmp_path):
    qbench.replay(LOG, qbench.fit(LOG, "5min", servers=32), slurm=tmp_path)
    settings = settings_in(tmp_path)
    assert int(settings["PriorityWeightAge"]) / int(settings["PriorityMaxAge"]) == 1000
    assert "bf_min_age_reserve=600" in settings["SchedulerParameters"]
    text = (tmp_path / "slurm.conf").read_text(encoding="utf-8")
    assert "NOT RECOMMENDED" in text and "Main caveat: The log shows no waits" in text


@pytest.mark.parametrize("estimate", ["limit_s", "none"])
def test_the_files_say_if_the_replay_had_no_limits_to_plan_with(estimate, found_at_once, tmp_path):
    qbench.replay(LOG, qbench.fit(LOG, "5min", servers=32), slurm=tmp_path, estimate=estimate)
    assert ("differently" in (tmp_path / "slurm.conf").read_text(encoding="utf-8")) == (estimate == "none")


def test_a_sites_own_files_are_never_replaced_and_ours_are(found_at_once, tmp_path):
    fit = qbench.fit(LOG, "5min", servers=32)
    for _ in range(2):
        qbench.replay(LOG, fit, slurm=tmp_path)
    (tmp_path / "slurm.conf").write_text("ClusterName=ours\n")
    with pytest.raises(qenv.InputError, match="qbench did not write it"):
        qbench.replay(LOG, fit, slurm=tmp_path)
    assert (tmp_path / "slurm.conf").read_text() == "ClusterName=ours\n"


def test_a_logs_name_stays_inside_the_comments(found_at_once, tmp_path):
    fit = qbench.fit(LOG, "5min", servers=32)
    hostile = tmp_path / ("x\nPriorityWeightAge=1\r]] os.exit() --[[ " + "y" * 120 + "\\ z.csv")
    code = []
    for path in (tmp_path / "plain.csv", hostile):
        LOG.to_csv(path, index=False)
        qbench.replay(path, fit, slurm=tmp_path)
        lines = [line for name in slurm.FILES for line in (tmp_path / name).read_text("utf-8").splitlines()]
        code.append([line for line in lines if not line.startswith(("# ", "-- "))])
        assert not any(line.endswith("\\") for line in lines)
    assert code[0] == code[1] and any("os.exit()" in line for line in lines)


SITE = """ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={port}
SlurmUser={user}
AuthType=auth/none
CredType=cred/none
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}
SlurmctldPidFile={folder}/pid
SlurmctldLogFile={folder}/log
SelectType=select/cons_tres
GresTypes=gpu
MailProg=/bin/true
NodeName=one NodeAddr=127.0.0.1 Port={unused} CPUs=32 Sockets=2 CoresPerSocket=16 Gres=gpu:32 State=DOWN
NodeName=two NodeAddr=127.0.0.1 Port={unused} CPUs=32 Sockets=2 CoresPerSocket=16 Gres=gpu:32 State=DOWN
PartitionName=all Nodes=one,two Default=YES
PartitionName=short Nodes=one DefaultTime=7
PartitionName=short-ish Nodes=one MaxTime=90
"""


@contextlib.contextmanager
def controller(folder):
    """A slurmctld on 127.0.0.1, with the files in this folder. Its nodes are down, so jobs stay in the queue."""
    with socket.socket() as first, socket.socket() as second:
        first.bind(("127.0.0.1", 0))
        second.bind(("127.0.0.1", 0))
        port, unused = first.getsockname()[1], second.getsockname()[1]
    conf = folder / "slurm.conf"
    site = SITE.format(port=port, unused=unused, user=getpass.getuser(), folder=folder)
    conf.write_text(site + conf.read_text(encoding="utf-8"), encoding="utf-8")
    environment = os.environ | {"SLURM_CONF": str(conf)}

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def run(*command):
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout

    with subprocess.Popen([SLURMCTLD, "-D", "-i"], env=environment, stderr=subprocess.DEVNULL) as process:
        try:
            assert any(listens() or time.sleep(0.2) for _ in range(150)), (folder / "log").read_text()
            yield run
        finally:
            process.terminate()


LONGEST = math.ceil(LOG["limit_s"].max() / 60)
# By the log's column of needs: sbatch's options, and the need and the minutes that they ask for.
SUBMISSIONS = {
    "cpus": [
        ("--ntasks=16 --time=60", 16, 60),
        ("--time=600", 1, 600),
        ("--ntasks=4 --cpus-per-task=3 --time=10", 12, 10),
        ("--nodes=2 --mincpus=8 --time=2", 16, 2),
        ("--gpus=2 --cpus-per-gpu=4 --time=45", 8, 45),
        ("--ntasks=2", 2, LONGEST),
        ("--partition=short", 1, 7),
        ("--partition=short-ish", 1, 90),
        ("--partition=short,short-ish", 1, 90),
        ("--partition=short --time=UNLIMITED", 1, LONGEST),
    ],
    "gpus": [
        ("--time=5", 1, 5),
        ("--gpus=9 --time=45", 9, 45),
        ("--nodes=2 --gres=gpu:16 --time=60", 32, 60),
        ("--ntasks=4 --ntasks-per-node=2 --gres=gpu:3 --time=1", 6, 1),
        ("--ntasks=4 --gpus-per-task=2 --time=1", 8, 1),
        ("--sockets-per-node=2 --gpus-per-socket=2 --time=1", 4, 1),
    ],
    "nodes": [("--time=9", 1, 9), ("--nodes=2 --time=3", 2, 3), ("--ntasks=7 --ntasks-per-node=4 --time=1", 2, 1)],
}


@pytest.mark.skipif(not SLURMCTLD, reason="needs Slurm's slurmctld and client")
@pytest.mark.parametrize("column", SUBMISSIONS)
def test_slurm_gives_jobs_priorities_in_our_order(column, found_at_once, tmp_path):
    log = LOG.rename(columns={"cpus": column})
    qbench.replay(log, qbench.fit(log, "5min", servers=32), slurm=tmp_path)
    with controller(tmp_path) as run:
        priorities = []
        for options, _, _ in SUBMISSIONS[column]:
            job = run("sbatch", "--parsable", "--output=/dev/null", *options.split(), "--wrap=true").strip()
            priorities.append(int(run("sprio", "--noheader", f"--jobs={job}", "--format=%Y").split()[0]))
        settings = " ".join(run("scontrol", "show", "config").split())
    keys = [need**0.5 * minutes for _, need, minutes in SUBMISSIONS[column]]
    assert priorities == pytest.approx([1_000_000 - 1000 * math.log2(key) for key in keys], abs=1.5)
    # Jobs age only with slurmdbd. This much shows that Slurm reads 1,000 points a minute, for 30 days.
    assert "PriorityMaxAge = 30-00:00:00" in settings and f"PriorityWeightAge = {1000 * 60 * 24 * 30}" in settings
