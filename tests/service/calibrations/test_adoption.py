"""Which fit is in use, and its effect on plans and polls."""

import pytest
from sqlalchemy import update

from service.calibrations.tables import CalibrationRow
from tests import logged
from tests.service.stored import assert_error, assert_ok


def create_cold_plan(office):
    return assert_ok(office.post("/plans?warm_start=false"))


def test_calibrate_adopts_fit_that_plans_like_true_building(client, office):
    before = create_cold_plan(office)
    done = office.calibrate()
    errors_k = done["day_ahead_error_k"]
    assert (done["status"], done["adopted"], done["in_use"]) == ("done", True, True)
    assert errors_k["fit"] < min(errors_k["in_use"], errors_k["same_as_yesterday"])
    assert set(done["report"]["zones"]) == {"east", "[red]süd"}

    after = create_cold_plan(office)
    true_plan = assert_ok(
        client.post(logged.store_office(client, "true", thermal=logged.TRUE_THERMAL) + "/plans")
    )
    error_before, error_after = (
        abs(plan["cost"]["total"] - true_plan["cost"]["total"]) for plan in (before, after)
    )
    assert error_after < error_before / 2
    assert (before["calibration_id"], after["calibration_id"]) == (None, done["id"])


def test_calibrate_stores_worse_fit_without_adopting(office, fit_stub):
    first = office.calibrate()
    fit_stub.better = False
    second = office.calibrate()
    assert (second["adopted"], office.get_active_id()) == (False, first["id"])
    assert "does not beat" in second["outcome"]
    assert_ok(office.choose_model(second["id"]))
    assert [run["in_use"] for run in office.list_calibrations()] == [True, False]


def test_calibrate_keeps_pinned_choice(office, fit_stub):
    assert_ok(office.choose_model(None))
    assert "pinned" in office.calibrate()["outcome"]
    assert office.get("/calibrations/in-use") == {"calibration_id": None, "pinned": True}


@pytest.mark.parametrize(("mode", "adopted"), [("active", False), ("shadow", True)])
def test_calibrate_poor_fit_replaces_better_only_in_shadow(office, fit_stub, mode, adopted):
    assert_ok(office.client.put(f"{office.url}/mode", json={"mode": mode}))
    office.calibrate()
    fit_stub.verdict = "poor"
    assert office.calibrate()["adopted"] == adopted


def test_choose_model_restores_and_reproduces_earlier_plans(office, fit_stub, clock):
    clock.advance(minutes=-2)  # At the last reading, no plan has yet had any effect on the state.
    uncalibrated = create_cold_plan(office)
    fit_id = office.calibrate()["id"]
    fitted = create_cold_plan(office)
    assert fitted["zones"] != uncalibrated["zones"]
    assert (
        assert_ok(office.post(f"/plans/{uncalibrated['id']}/reproduction"))["zones"]
        == uncalibrated["zones"]
    )

    assert assert_ok(office.choose_model(None)) == {"calibration_id": None, "pinned": True}
    assert assert_ok(office.post(f"/plans/{fitted['id']}/reproduction"))["zones"] == fitted["zones"]
    # A warm start matches the cold plan, because no state of the other model is reused.
    assert assert_ok(office.post("/plans"))["zones"] == uncalibrated["zones"]
    assert_ok(office.choose_model(fit_id))
    assert assert_ok(office.post("/plans"))["zones"] == fitted["zones"]


def test_poll_plan_from_other_model_is_stale(office, fit_stub):
    create_cold_plan(office)
    assert office.get("/setpoints")["mode"] == "plan"
    office.calibrate()
    assert office.get("/setpoints")["mode"] == "stale"
    create_cold_plan(office)
    assert office.get("/setpoints")["mode"] == "plan"


def test_fit_applies_to_version_with_new_zone(client, office, fit_stub):
    fit_id = office.calibrate()["id"]
    create_cold_plan(office)
    document = logged.build_document()
    document["zones"][1]["id"] = "west"
    assert_ok(client.put(office.url, json=document))
    plan = create_cold_plan(office)
    assert (plan["calibration_id"], list(plan["zones"])) == (fit_id, ["east", "west"])


def test_poll_damaged_fit_falls_back_until_deselected(context, office, fit_stub):
    fit_id = office.calibrate()["id"]
    with context.database.write() as session:
        session.execute(update(CalibrationRow).values(packed_fit=b"\x01damaged"))
    assert_ok(office.choose_model(None))
    assert_ok(office.choose_model(fit_id))
    assert office.get("/setpoints")["mode"] == "fallback"
    assert_error(office.post("/plans"), 503)
    assert_ok(office.choose_model(None))
    assert create_cold_plan(office)["calibration_id"] is None


@pytest.mark.parametrize("change", ["choice", "document"])
def test_calibrate_concurrent_change_prevents_adoption(client, office, fit_stub, change):
    fit_stub.block()
    started = assert_ok(office.post("/calibrations"))
    assert fit_stub.entered.wait(60)
    if change == "choice":
        assert_ok(office.choose_model(None))
    else:
        assert_ok(client.put(office.url, json=logged.build_document(logged.TRUE_THERMAL)))
    fit_stub.released.set()
    assert "changed during the run" in office.wait_for_end(started["id"])["outcome"]
    assert office.get_active_id() is None


def test_choose_model_rejects_foreign_or_failed_calibration(client, office, fit_stub):
    other = assert_ok(client.post(logged.store_office(client, "other") + "/calibrations?wait=true"))
    assert_error(office.choose_model(other["id"]), 404)
    fit_stub.error = RuntimeError()
    failed = office.wait_for_end(assert_ok(office.post("/calibrations"))["id"])
    assert "has no fit" in assert_error(office.choose_model(failed["id"]), 409)["detail"]
    assert office.get("/calibrations/in-use") == {"calibration_id": None, "pinned": False}


@pytest.mark.sqlite_only
@pytest.mark.usefixtures("fit_stub")
def test_put_building_rejects_edit_of_fitted_value(office):
    office.calibrate()
    document = office.get("")
    zone = document["zones"][1]
    assert office.get("/calibrated-values")["zones"][zone["id"]]["air_capacity_kj_k"] > 0
    zone["name"] = "Renamed"
    assert office.client.put(office.url, json=document).status_code == 200
    zone["thermal"] = zone.get("thermal", {}) | {"air_capacity_kj_k": 1234}
    problem = office.client.put(office.url, json=document).json()
    assert (problem["status"], problem["field"]) == (409, "zones[1].thermal.air_capacity_kj_k")
    office.choose_model(None)
    assert office.client.put(office.url, json=document).status_code == 200
