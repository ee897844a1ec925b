"""The same jobs as other sites and systems write them."""

import json

import pandas as pd
import pytest

import qbench
import qenv

ARRIVAL = ["2025-03-14 09:00", "2025-03-15 23:40"]
START = ["2025-03-14 09:10", "2025-03-15 23:45"]
END = ["2025-03-14 09:40", "2025-03-16 00:45"]
WAITS, DURATIONS = [600, 300], [1800, 3600]
SACCT = pd.DataFrame({"JobID": ["7", "8"], "Submit": ARRIVAL, "Start": START, "End": END, "NCPUS": ["4", "2"]})
SACCT = SACCT.replace(" ", "T", regex=True).assign(State="COMPLETED")
RENAMED = {"JobID": "job_id", "Submit": "submit_time", "Start": "start_time", "End": "end_time", "State": "job_state"}


def read(columns, **options):
    return qbench.read_log(pd.DataFrame(columns), **options)


def read_text(tmp_path, text, **options):
    (tmp_path / "log").write_text(text)
    return qbench.read_log(tmp_path / "log", **options)


def durations(log):
    return log.to_frame()["duration_seconds"].tolist()


def waits(log):
    return log.to_frame()["wait_seconds"].tolist()


def said(log):
    return " ".join(log.warnings)


def with_row(**cells):
    return pd.concat([SACCT, SACCT.tail(1).assign(**cells)])


@pytest.mark.parametrize(
    "row", [{"JobID": "8.batch"}, {"JobID": "9", "Start": SACCT["End"][1], "State": "CANCELLED by 5"}]
)
def test_slurm_keeps_its_conventions_when_its_columns_are_renamed(row):
    assert durations(read(with_row(**row).rename(columns=RENAMED))) == DURATIONS


@pytest.mark.parametrize(
    ("column", "cell", "gpus"),
    [("alloc_tres", "cpu=4,gres/gpu=2", 2), ("AllocTRES", "cpu=4;gres/gpu=2", 2), ("ReqGRES", "gpu:v100", 1)],
)
def test_gpus_are_counted_however_they_are_listed(column, cell, gpus):
    assert read(SACCT.assign(**{column: cell}), need="gpu").to_frame()["need"].tolist() == [gpus, gpus]


@pytest.mark.parametrize("cut", [{"AllocTRES": "billing=4+"}, {"AllocTRES": "gres/gpu=1", "Submit": "2025-03-1+"}])
def test_a_field_that_is_cut_off_is_named_as_the_cause(cut):
    with pytest.raises(qenv.InputError, match=r"cut off.*sacct --allusers"):
        read(SACCT.assign(**cut), need="gpu")


def test_ids_that_are_cut_off_come_with_a_warning():
    assert "JobIDs are cut off" in said(read(SACCT.assign(JobID="12345678_10+")))


@pytest.mark.parametrize(("asked", "need"), [({"ReqTRES": "cpu=16"}, 16), ({}, 2)])
def test_a_job_that_gave_up_needs_servers_though_it_was_allocated_none(asked, need):
    table = with_row(JobID="9", Start="None", NCPUS="0", State="CANCELLED by 5").assign(**asked)
    jobs = read(table, abandoned="State=CANCELLED").to_frame()
    assert jobs["need"][jobs["abandoned"]].tolist() == [need]


def test_a_state_that_is_not_slurms_is_read_by_its_words():
    log = read(with_row(JobID="9", End="", State="In progress"), where="State=COMPLETED,In progress")
    assert log.to_frame()["censored"].sum() == 1


def test_slurms_planned_time_is_the_wait():
    table = SACCT.drop(columns=["Start", "End"]).assign(Planned=["10:00", "05:00"], Elapsed=["30:00", "01:00:00"])
    assert waits(read(table)) == WAITS


def test_the_command_above_an_export_is_not_its_header(tmp_path):
    text = f"$ sacct -P --format={','.join(SACCT)}\n" + SACCT.to_csv(sep="|", index=False)
    assert durations(read_text(tmp_path, text)) == DURATIONS


def test_fixed_width_output_may_be_double_spaced(tmp_path):
    rows = [list(SACCT), ["-" * 19] * 6, *SACCT.to_numpy()]
    text = "".join(" ".join(cell.rjust(19) for cell in row) + "\n\n" for row in rows)
    assert durations(read_text(tmp_path, text)) == DURATIONS


def test_slurms_json_without_jobs_says_so(tmp_path):
    with pytest.raises(qenv.InputError, match=r"no rows.*sacct"):
        read_text(tmp_path, json.dumps({"meta": {"slurm": {}}, "jobs": [], "errors": []}))


def test_an_swf_job_with_no_processors_and_no_run_time_never_ran(tmp_path):
    text = "1 0 0 60 4 -1 -1 4 90 -1 1 1 1 1 1 1 -1 -1\n2 5 9 0 0 -1 -1 4 90 -1 0 1 1 1 1 1 -1 -1\n"
    assert durations(read_text(tmp_path, text)) == [60]


def test_swf_takes_its_time_of_day_from_a_named_zone(tmp_path):
    text = "; UnixStartTime: 1738569600\n; {}\n1 0 0 60 4 -1 -1 4 90 -1 1 1 1 1 1 1 -1 -1\n"
    named = read_text(tmp_path, text.format("TimeZoneString: America/Los_Angeles")).to_frame()
    assert named.equals(read_text(tmp_path, text.format("TimeZone: -28800")).to_frame())


def test_a_record_without_times_is_not_printed_as_the_header(tmp_path):
    with pytest.raises(qenv.InputError, match="no header row"):
        read_text(tmp_path, "Ann Lee,F,Cardiology,,NULL\nBo Chen,M,Surgery,2025-01-02,2025-01-03\n")


@pytest.mark.parametrize(
    "names",
    [
        ("start", "answer", "end"),
        ("call_started", "call_answered", "call_ended"),
        ("q_start", "ser_start", "ser_exit"),
        ("ED_ARRIVAL_DTTM", "ROOMED_DTTM", "ED_DEPARTURE_DTTM"),
        ("Request Time", "Bed In", "Bed Out"),
        ("ArrivalDtm", "HOSP_ADMSN_TIME", "HOSP_DISCH_TIME"),
    ],
)
def test_arrival_start_and_end_are_told_apart(names):
    log = read(dict(zip(names, (ARRIVAL, START, END), strict=True)))
    assert (waits(log), durations(log)) == (WAITS, DURATIONS)


def test_a_name_with_a_setting_is_passed_over_where_plain_names_suffice():
    assert "arrival" not in read({"patient_created": "2019-01-01", "in": START, "out": END}).to_dict()["columns"]


def test_a_short_answer_time_is_a_wait():
    log = read({"Call Time": ARRIVAL, "Answer Time": ["00:10:00", "00:05:00"], "Talk (s)": DURATIONS})
    assert (waits(log), durations(log)) == (WAITS, DURATIONS)


@pytest.mark.parametrize(
    ("names", "clocks"),
    [
        (("ADMIT_DT", "ADMIT_TM", "DISCH_DT", "DISCH_TM"), ("09:10", "23:45", "09:40", "00:45")),
        (("Admission Date", "Time In", "Discharge Date", "Time Out"), ("09:10", "23:45", "09:40", "00:45")),
        (("in_date", "in_time", "out_date", "out_time"), [m / 1440 for m in (550, 1425, 580, 45)]),
        (("in_date", "in_time", "out_date", "out_time"), [f"1899-12-30 {t[11:]}:00" for t in START + END]),
        (("start_date", "start_datetime", "end_date", "end_datetime"), START + END),
    ],
)
def test_a_date_finds_its_time_of_day(names, clocks):
    columns = ([t[:10] for t in START], clocks[:2], [t[:10] for t in END], clocks[2:])
    assert durations(read(dict(zip(names, columns, strict=True)))) == DURATIONS


@pytest.mark.parametrize("spelling", ["{} Mar 2025", "{}-Mar-25", "{}/Mar/2025", "{}th March 2025", "Mar-{}-2025"])
def test_a_date_alone_may_name_its_month(spelling):
    assert durations(read({"Admitted": [spelling.format(14)], "Discharged": [spelling.format(16)]})) == [172_800]


def test_times_of_day_without_a_colon_share_one_date():
    log = read({"Date": ["2025-03-14", "2025-03-15"], "Start": ["0910", "2345"], "End": ["0940", "0045"]})
    assert durations(log) == DURATIONS


@pytest.mark.parametrize("name", ["Nurse No", "nurse_number", "Assigned Nurse"])
def test_a_nurses_number_is_not_a_need(name):
    assert "need" not in read({"in": START, "out": END, name: [3, 12]}).to_dict()["columns"]


def test_words_in_place_of_an_end_can_say_that_a_stay_is_open():
    assert read({"in": START, "out": [END[0], "Still in"]}).to_frame()["censored"].tolist() == [False, True]


def test_a_cancelled_row_that_took_no_time_never_started():
    log = read({"in": [*START, END[1]], "out": [*END, END[1]], "status": ["done", "cancelled", "cancelled"]})
    assert durations(log) == DURATIONS


@pytest.mark.parametrize(
    ("column", "option"), [({"Seen": START}, {"start": "Seen"}), ({"talk_s": DURATIONS}, {"duration": "talk_s"})]
)
def test_a_column_that_leaves_out_the_wait_is_suggested(column, option):
    table = {"start" if "duration" in option else "arrival": ARRIVAL, "end": END, **column}
    ((role, name),) = option.items()
    assert f"give --{role} {name}." in said(read(table))
    assert durations(read(table, **option)) == DURATIONS


def test_leaving_out_a_value_that_no_row_has_is_a_warning():
    assert "No row has 'FALED'" in said(read(SACCT, where="State!=FALED"))


def events(*words, times=(ARRIVAL, START, END)):
    parts = (pd.DataFrame({"case": [1, 2], "event": w, "event_time": t}) for w, t in zip(words, times, strict=True))
    return pd.concat(parts)


@pytest.mark.parametrize(
    "table",
    [
        events("SUBMIT", "SCHEDULE", ["FINISH", "FAIL"]),
        events("PENDING", "RUNNING", ["COMPLETED", "KILLED"]),
        events("ENTERQUEUE", "CONNECT", ["COMPLETEAGENT", "COMPLETECALLER"]),
        events("Arrival", "Start of treatment", ["End of treatment", "Death"]),
        events("arrived", "registered", "seen", "departed", times=(ARRIVAL, ARRIVAL, START, END)),
        pd.concat([events("submit", "start", "end")] * 2),
        events("submit", "start", "end").assign(step=["desk", "desk", "room", "room", "door", "door"]),
    ],
)
def test_events_pair_whatever_they_are_called(table):
    log = read(table, id="case")
    assert (waits(log), durations(log)) == (WAITS, DURATIONS)


def test_events_that_are_not_understood_are_named():
    assert "'Bed found' were passed over" in said(read(events("arrival", "Bed found", "end"), id="case"))
    with pytest.raises(qenv.InputError, match="call them arrival, start or end"):
        read(events("A04", "A01", "A03"), id="case")


@pytest.mark.parametrize("word", ["abandon", "walked"])
def test_an_event_can_mark_giving_up(word):
    table = events("submit", ["start", word], "end").iloc[:-1]
    jobs = read(table, id="case", abandoned=f"event={word}").to_frame()
    assert jobs["wait_seconds"][jobs["abandoned"]].tolist() == [300]
