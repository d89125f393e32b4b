"""A fault's onset, repair and evidence, from days that are summarized one at a time."""

from datetime import timedelta

import numpy as np

from building_models.diagnostics import (
    LEAD_IN,
    DayEvidence,
    Fault,
    SkippedCheck,
    diagnose_faults,
    summarize_days,
)
from building_models.messages import Message
from tests.building_models.builders import make_reading, make_site, make_time
from tests.building_models.diagnostics.trend_builder import SITE, ZONES, TrendBuilder


def build_dead_coil_logs(days, faulty_days):
    logs = TrendBuilder(days)
    logs.assign("discharge_temp_c", logs["discharge_temp_c"][4], np.isin(logs.day, faulty_days))
    return logs


def test_diagnose_faults_describes_evidence():
    logs = build_dead_coil_logs(3, [1, 2])
    logs["temp_c"][0] -= 4 * (logs["reheat_percent"][0] > 0)
    (fault,) = logs.diagnose().faults
    assert (fault.since, fault.repaired_at, fault.threat) == (make_time(31), None, "comfort")
    assert fault.stretches == [(make_time(31), make_time(35)), (make_time(55), make_time(59))]
    assert 7 < fault.discomfort_kh_per_day < 11  # 2.5 K for 3.5 hours
    assert Message(fault.message["code"], **fault.message["params"]) == (
        "The coil of zone 'a' gives no heat with its command at 80%."
    )
    points = {(point.field, point.id) for point in fault.evidence.points}
    assert {("discharge_temp_c", "a"), ("supply_temp_c", "ahu")} <= points
    assert fault.evidence.start < fault.since < fault.last_seen < fault.evidence.end
    assert Fault.model_validate(fault.model_dump(mode="json")) == fault


def test_diagnose_faults_closes_only_when_coil_heats_again():
    logs = build_dead_coil_logs(6, [0, 1])
    assert logs.diagnose().faults[0].repaired_at == make_time(48)
    logs.assign("reheat_percent", 0, logs.day > 1)
    logs.assign("discharge_temp_c", logs["discharge_temp_c"][4])
    assert logs.diagnose().faults[0].repaired_at is None


def test_diagnose_faults_keeps_starved_box_open_at_low_demand():
    logs = TrendBuilder(6)
    is_short = (logs["flow_setpoint_kg_s"][4] > 0.3) & (logs.day < 2)
    logs.assign("flow_kg_s", 0.3, is_short, 4)
    logs.assign("damper_percent", 100, is_short, 4)
    assert logs.diagnose().faults[0].repaired_at == make_time(48)
    for name in ("flow_kg_s", "flow_setpoint_kg_s"):
        logs.assign(name, 0.25, logs.day >= 2, 4)
    assert logs.diagnose().faults[0].repaired_at is None


def test_diagnose_faults_starts_new_episode_after_repair():
    (fault,) = build_dead_coil_logs(6, [0, 5]).diagnose().faults
    assert (fault.since, fault.repaired_at) == (make_time(5 * 24 + 7), None)


def test_diagnose_faults_carries_open_fault_past_history():
    days = summarize_days(SITE, build_dead_coil_logs(5, [0, 1]).build_readings())
    (fault,) = diagnose_faults(SITE, days[:1]).faults
    assert diagnose_faults(SITE, days[1:2], [fault]).faults[0].since == fault.since
    assert diagnose_faults(SITE, days[2:3], [fault]).faults == [fault]
    assert diagnose_faults(SITE, days[2:], [fault]).faults[0].repaired_at == make_time(48)
    assert not diagnose_faults(make_site(ids=ZONES[1:]), days, [fault]).faults


def test_summarize_days_incremental_matches_batch():
    readings = build_dead_coil_logs(4, [2, 3]).build_readings()
    blobs = []
    for day in range(4):
        start, end = make_time(24 * day), make_time(24 * day + 24)
        recent = [reading for reading in readings if start - LEAD_IN <= reading.time <= end]
        blobs.append(summarize_days(SITE, recent, first_day=start.date())[0].to_bytes())
    incremental = diagnose_faults(SITE, map(DayEvidence.from_bytes, reversed(blobs)))
    assert incremental.faults
    assert incremental == diagnose_faults(SITE, summarize_days(SITE, readings))


def test_diagnose_faults_lists_missing_points():
    logs = TrendBuilder(1)
    del logs["mixed_temp_c"]
    logs["discharge_temp_c"][:2] = np.nan
    skipped = logs.diagnose().skipped
    assert SkippedCheck("economizer_failed", "air_handler", ("ahu",), ("mixed_temp_c",)) in skipped
    assert SkippedCheck("reheat_leaking", "zone", ("a", "b"), ("discharge_temp_c",)) in skipped
    assert "damper_stuck" not in {check.check for check in skipped}


def test_summarize_days_sparse_readings():
    site = make_site(timezone="America/Chicago")
    hours = 0, 6, (timedelta(days=118) / timedelta(hours=1)) + 12  # the last on a 25-hour day
    days = summarize_days(site, [make_reading(site, hour, east=22.0) for hour in hours])
    assert [day.day.isoformat() for day in days] == ["2026-07-05", "2026-07-06", "2026-11-01"]
    diagnosis = diagnose_faults(site, days)
    assert not diagnosis.faults
    assert diagnosis.skipped
    assert summarize_days(site, []) == []
