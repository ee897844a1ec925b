"""A backfilling rule as lines of ``slurm.conf`` and a ``job_submit.lua``.

Slurm serves the highest priority first, and a priority is a sum. So the rule's sort key becomes −log2 of it: the script
sets the part that is known at submission as the job's site factor, and the age factor adds the ageing.
"""

import math
import textwrap
from pathlib import Path

import numpy as np

from baselines import names, registry
from baselines.rules.backfill.conservative import MOST_JOBS_TESTED
from baselines.rules.backfill.order import Order
from baselines.tuning.by_replay import SLURM_DEFAULT
from qbench.studies.replay.search import slurm_resource
from qbench.studies.replay.study import Replay
from qbench.views import advice, rules
from qenv import InputError
from qenv.support.errors import printable
from qenv.support.files import write_atomically
from qenv.support.units import DAY

FILES = ("slurm.conf", "job_submit.lua")
_MARK = "Written by qbench replay --slurm"
_POINTS = 1000  # of priority, for half the sort key
_MOST_POINTS = 2e9  # that waiting can add, so that a priority stays within 32 bits
_LONGEST_WINDOW = 30 * DAY  # that Slurm accepts, for bf_window and bf_min_age_reserve

_NEEDS = {"CPUs": "cpus(job)", "nodes": "nodes(job)", "GPUs": "math.max(gpus(job), 1)", None: "1"}

_SCRIPT = """\
local NEED_EXPONENT = {need:g}
local TIME_EXPONENT = {time:g}
local POINTS = {points} -- of priority, gained each time that the sort key halves
local TOP = 1000000 -- keeps every site factor above 0
local LONGEST_MINUTES = {longest} -- for a job without a time limit: the longest in the log

-- A field that was not set holds NO_VAL, or NO_VAL16 if it has 16 bits.
local function given(value, unset)
  if value ~= nil and value > 0 and value < (unset or slurm.NO_VAL) then
    return value
  end
end

-- Requests look like gres:gpu:2, gres/gpu:a100:2 or gres/gpu=2. Without a number, it is 1.
local function gpu_count(request)
  local total = 0
  for item in string.gmatch(request or "", "[^,]+") do
    if string.match(item, "gpu$") or string.match(item, "gpu[:=]") then
      total = total + (tonumber(string.match(item, "[:=](%d+)$")) or 1)
    end
  end
  return total
end

local function nodes(job)
  local tasks, tasks_per_node = given(job.num_tasks), given(job.ntasks_per_node, slurm.NO_VAL16)
  return given(job.min_nodes) or (tasks and tasks_per_node and math.ceil(tasks / tasks_per_node)) or 1
end

local function gpus(job)
  local sockets = given(job.sockets_per_node, slurm.NO_VAL16) or 1
  local per_node = math.max(gpu_count(job.tres_per_node), gpu_count(job.tres_per_socket) * sockets)
  local for_tasks = gpu_count(job.tres_per_task) * (given(job.num_tasks) or 1)
  return math.max(gpu_count(job.tres_per_job), per_node * nodes(job), for_tasks)
end

local function cpus(job)
  local per_node = given(job.pn_min_cpus, slurm.NO_VAL16) or 1
  return math.max(given(job.min_cpus) or 1, per_node * nodes(job), gpu_count(job.cpus_per_tres) * gpus(job))
end

-- Slurm gives a job its partition's limit only after this script has run. Of several, this takes the longest.
local function minutes(job, partitions)
  if job.time_limit ~= nil and job.time_limit ~= slurm.NO_VAL then
    return given(job.time_limit) or LONGEST_MINUTES
  end
  local longest
  for name, partition in pairs(partitions) do
    local is_named = job.partition and string.find("," .. job.partition .. ",", "," .. name .. ",", 1, true)
    if is_named or (job.partition == nil and partition.flag_default == 1) then
      longest = math.max(longest or 0, given(partition.default_time) or given(partition.max_time) or LONGEST_MINUTES)
    end
  end
  return longest or LONGEST_MINUTES
end

function slurm_job_submit(job, partitions, submit_uid)
  local need = {need_of_job}
  local log_key = NEED_EXPONENT * math.log(need) + TIME_EXPONENT * math.log(minutes(job, partitions))
  job.site_factor = math.floor(TOP - POINTS * log_key / math.log(2) + 0.5)
  return slurm.SUCCESS
end

function slurm_job_modify(job, record, partitions, modify_uid)
  return slurm.SUCCESS
end
"""


def check_folder(folder: Path) -> None:
    """It may be Slurm's own, whose files must not be lost."""
    for path in (folder / name for name in FILES):
        if path.is_dir() or (path.exists() and _MARK.encode() not in path.read_bytes()[:200]):
            raise InputError(f"{path} exists, and qbench did not write it. Give --slurm a folder of its own")


def write(folder: Path, replay: Replay) -> None:
    """The search's winner. Without one, that is Slurm's own order."""
    winner = replay.found.name if replay.found else None
    order = names.parse(winner, replay.scenario, registry.REPLAY).arguments[0] if winner else SLURM_DEFAULT
    check_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    header = _header(replay, order)
    write_atomically(folder / FILES[0], _comment("#", header) + _configuration(replay, order))
    write_atomically(folder / FILES[1], _comment("--", header) + _script(replay, order))


def _header(replay: Replay, order: Order) -> list[str]:
    is_adopted = replay.advice.adopt is not None and replay.outcome(replay.advice.adopt).tuned == order.name
    return [
        f"{_MARK}, format_version 1.",
        f"The rule is {order.name}. {rules.sentence(order.name, replay.scenario, replay=True)}",
        ("" if is_adopted else "NOT RECOMMENDED. ") + f"The verdict on {replay.log.name}: {advice.verdict(replay)[0]}",
        f"Main caveat: {replay.caveat}",
        _assumptions(replay, order),
        "Accounting must go through slurmdbd. Without it Slurm ignores PriorityWeightAge, and long jobs can starve.",
        "These settings turn off the priority of fair share, quality of service, partitions, associations and job "
        "size. Merge slurm.conf into yours, adding to any SchedulerParameters and JobSubmitPlugins that you have. If "
        "you have a job_submit.lua, merge this one into it. Otherwise put it beside slurm.conf. Restart slurmctld.",
        "Jobs that are already waiting have no site factor, so they go behind every new job. Give each the one that "
        "the script would, with scontrol update JobId=ID SiteFactor=N. Changing a time limit does not update it.",
    ]


def _assumptions(replay: Replay, order: Order) -> str:
    text = (
        "The replay assumes one partition, servers that any job can share, and a scheduler that runs at every event. "
        "Fair share, quality of service, per-user limits and whole nodes are not modelled."
    )
    if order.need and (resource := slurm_resource(replay.log)):
        text += (
            f" A job's need is the {resource} that it asks for. What Slurm adds when it places the job is not counted: "
            "the rest of an --exclusive node, or the nodes that a bare --ntasks spreads over."
        )
    if not replay.jobs.has_requests:
        text += (
            " The log has no time limits, so the replay planned with mean durations. Slurm plans with limits, and "
            "will backfill differently."
        )
    return text


def _comment(sign: str, paragraphs: list[str]) -> str:
    """In slurm.conf, a backslash at the end of a line would join the next line to it."""
    wrapped = (
        textwrap.wrap(printable(text), 110, break_long_words=False, break_on_hyphens=False) for text in paragraphs
    )
    lines = [line + " ." * line.endswith("\\") for paragraph in wrapped for line in (*paragraph, "")]
    return "".join(f"{sign} {line}".rstrip() + "\n" for line in lines[:-1]) + "\n"


def _configuration(replay: Replay, order: Order) -> str:
    longest_wait = max(float(outcome.schedule.wait.max()) for outcome in replay.outcomes)
    window = min(max(_longest_request(replay) + longest_wait, DAY), _LONGEST_WINDOW)
    # The age factor stops growing at PriorityMaxAge, so that lies far beyond any wait.
    max_age_minutes = math.ceil(min(max(10 * longest_wait, 30 * DAY), _MOST_POINTS / _POINTS * order.halving) / 60)
    lines = [
        "SchedulerType=sched/backfill",
        "# bf_window is in minutes, and covers the longest limit and wait. bf_min_age_reserve is in seconds.",
        f"SchedulerParameters=bf_window={math.ceil(window / 60)},bf_max_job_test={MOST_JOBS_TESTED}"
        + (f",bf_min_age_reserve={round(min(order.reserve, _LONGEST_WINDOW))}" if order.reserve else ""),
        "JobSubmitPlugins=lua",
        "PriorityType=priority/multifactor",
        "PriorityCalcPeriod=1",
        f"# The weight over the maximum age, which is in minutes, adds {_POINTS} points in each halving time.",
        f"PriorityMaxAge={max_age_minutes}",
        f"PriorityWeightAge={round(_POINTS * 60 * max_age_minutes / order.halving)}",
        "# Any other weight adds to the same sum, and so changes the order.",
        *(f"PriorityWeight{factor}=0" for factor in ("Assoc", "Fairshare", "JobSize", "Partition", "QOS")),
    ]
    return "\n".join(lines) + "\n"


def _script(replay: Replay, order: Order) -> str:
    return _SCRIPT.format(
        need=order.need,
        time=order.time,
        points=_POINTS,
        longest=max(math.ceil(_longest_request(replay) / 60), 1),
        need_of_job=_NEEDS[slurm_resource(replay.log)],
    )


def _longest_request(replay: Replay) -> float:
    requests = replay.log.jobs.get("estimate")
    return 0.0 if requests is None else float(np.nan_to_num(requests.max()))
