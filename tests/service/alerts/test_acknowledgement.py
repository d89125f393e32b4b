"""Acknowledgements of alerts."""

from service.alerts.service import update_alerts


def get_alert(office, state="open"):
    items = office.call("GET", "/alerts", params={"state": state})["items"]
    [alert] = [item for item in items if item["kind"] == "unsafe_temperature"]
    return alert


def measure_for_an_hour(office, east_c, core_c):
    for index in range(4):
        office.clock.advance(minutes=15)
        office.measure(temp_c=east_c + index / 10, core={"temp_c": core_c + index / 10})


def test_post_acknowledgement_lasts_until_alert_worsens(office, context, make_office):
    measure_for_an_hour(office, 36, 23)
    provisional_id = get_alert(office)["id"]
    assert provisional_id < 0
    route = f"/alerts/{provisional_id}/acknowledgement"
    stored = office.call("POST", route, json={"note": "Chiller tripped"})
    expected = {
        "note": "Chiller tripped",
        "by": "ZONEFLOW_ADMIN_KEY",
        "time": "2026-07-01T14:02:00Z",
    }
    assert stored["acknowledgement"] == get_alert(office)["acknowledgement"] == expected
    [entry] = office.call("GET", "/audit", params={"action": "alert.acknowledge"})["items"]
    assert entry["detail"]["alert_id"] == stored["id"] > 0
    other_url = f"{make_office('other').url}/alerts/{stored['id']}/acknowledgement"
    assert office.client.post(other_url, json={}).status_code == 404

    measure_for_an_hour(office, 36, 36)
    assert get_alert(office)["acknowledgement"] is None
    update_alerts(context)
    assert get_alert(office)["acknowledgement"] is None

    office.call("POST", f"/alerts/{stored['id']}/acknowledgement", json={"note": "Reset"})
    measure_for_an_hour(office, 28, 28)
    update_alerts(context)
    assert get_alert(office, "cleared")["acknowledgement"]["note"] == "Reset"
