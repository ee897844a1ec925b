"""Formats that are recognised and not read. Each has a command that makes a table of it."""

import re
from typing import Any, NamedTuple

from qenv import InputError


class Foreign(NamedTuple):
    name: str
    line: str  # what one of its first lines looks like
    source: str  # the file that the command reads
    command: str


_START = 'BEGIN{print "submit,start,end,cpus"}'
_PBS = (
    f"awk -F';' '{_START} "
    '$2=="E"{split("",v); n=split($4,p," "); for(i=1;i<=n;i++){split(p[i],q,"="); v[q[1]]=q[2]}; '
    'c=v["Resource_List.ncpus"]; if(c=="")c=v["total_execution_slots"]; '
    """print v["qtime"]","v["start"]","v["end"]","c}' LOG > jobs.csv"""
)
_GRID_ENGINE = f"""awk -F: '{_START} !/^#/{{print $9","$10","$11","$35}}' LOG > jobs.csv"""
_LSF = f"""awk '{_START} /^"JOB_FINISH"/{{print $8","$11","$3","$7}}' LOG > jobs.csv"""
_PBS_LOGS, _GRID_ENGINE_LOG = "the files in server_priv/accounting", "the cell's file common/accounting"
FORMATS = (
    Foreign("a PBS or Torque accounting log", r"\d\d/\d\d/\d{4} \d\d:\d\d:\d\d;[A-Za-z];[^;]*;", "this file", _PBS),
    Foreign("the output of PBS's qstat", r"Job Id: \d", _PBS_LOGS, _PBS),
    Foreign(
        "a Grid Engine accounting file",
        r"(?:[^:]*:){5}\d+:[^:]*:-?\d+(?::\d+){3}(?::[^:]*){24}",
        "this file",
        _GRID_ENGINE,
    ),
    Foreign("the output of Grid Engine's qacct", r"qname  +\S+ *$", _GRID_ENGINE_LOG, _GRID_ENGINE),
    Foreign("an LSF accounting file", r'"JOB_FINISH" "', "this file", _LSF),
    Foreign(
        "an LSF event log or listing",
        r'"JOB_[A-Z_]+" "|Job <\d+[^>]*>, |JOBID +USER +STAT +QUEUE',
        "the file lsb.acct",
        _LSF,
    ),
)

_FROM_R = "this is a data file of R. Open it there with load() or readRDS(), and save the table with write.csv()"
_SAVE = "Save the table as CSV or Parquet"
_BINARY = {  # by how the file begins
    rb"RD[ABX][23]\n|[BX]\n\x00*[\x02\x03]\x00|A\n[23]\n\d+\n": _FROM_R,
    rb"\xd0\xcf\x11\xe0": "this is an old .xls or a password-protected workbook. Save it as .xlsx or CSV",
    rb"<stata_dta>|[q-s][\x01\x02]\x01\x00": f"this is a data file of Stata. {_SAVE}",
    rb"\$FL[23]@": f"this is a data file of SPSS. {_SAVE}",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"this is a data file of SAS. {_SAVE}",
    rb"SQLite format 3\0": f"this is an SQLite database. {_SAVE}",
    rb"ARROW1\0": f"this is a Feather file. {_SAVE}",
    rb"\x80[\x02-\x05]": f"this is a pickle, which could run code. {_SAVE}",
}


def refuse_binary(data: bytes, suffix: str) -> None:
    for start, message in _BINARY.items():
        if re.match(start, data):
            raise InputError(message)
    if suffix.lower() in (".rdata", ".rda", ".rds") and data.startswith((b"BZh", b"\xfd7zXZ")):
        raise InputError(_FROM_R)


def refuse_text(head: list[str]) -> None:
    for each in FORMATS:
        if any(re.match(each.line, line[:2000]) for line in head[:30]):
            raise _refusal(each)


def refuse_json(document: Any) -> None:
    if isinstance(document, dict) and "pbs_version" in document:
        raise _refusal(FORMATS[1])


def _refusal(each: Foreign) -> InputError:
    return InputError(
        f"this is {each.name}, which is not read. Make a table with this command, where LOG is {each.source}: "
        f"{each.command}"
    )
