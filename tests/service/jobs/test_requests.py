"""Routes whose work runs in child processes, so that its arguments and results are pickled."""

import pytest

from service.imports.formats.upload import Upload
from service.jobs.executor import get_executor

PRICES = b"time,price (USD/kWh)\n2026-07-01T14:00Z,0.11\n2026-07-01T15:00Z,0.25\n"
TRENDS = b"time,VAV-1 Zone Temp,VAV-1 Airflow\n2026-06-30T08:00Z,71,420\n2026-06-30T08:15Z,72,650\n"
ZONES = b"Zone,AHU,Area (m2),Max flow (L/s)\neast,ahu-1,120,600\n"
RATES = b'[{"name": "General service", "energyratestructure": [[{"rate": 0.11}]]}]'


@pytest.fixture
def settings(settings, web):
    return settings.model_copy(update={"feed_hosts": (f"127.0.0.1:{web.server_port}",)})


def test_run_in_child_responses_equal_those_from_threads(office, client, context, web, monkeypatch):
    def send_requests():
        imports = f"{office.url}/imports"
        responses = [
            client.post(f"{imports}?series=price_per_kwh&dry_run=true", content=PRICES),
            client.post(
                imports, files={"file": PRICES}, data={"series": "price_per_kwh", "dry_run": "1"}
            ),
            client.post(f"{imports}?series=price_per_kwh", content=b"no table"),
            client.post("/v1/buildings/new/imports/trends?timezone=UTC", content=TRENDS),
            client.post("/v1/buildings/new/imports/zones?dry_run=true&timezone=UTC", content=ZONES),
            client.post(f"{imports}/tariff?dry_run=true", content=RATES),
            client.post(f"{office.url}/feeds/absent/fetch"),
            *(
                client.get(f"{office.url}/{route}")
                for route in ("reports", "reports?format=csv", "bills", "savings")
            ),
        ]
        return [(response.status_code, response.text) for response in responses]

    expected = send_requests()
    assert [status for status, _ in expected[:7]] == [200, 200, 422, 200, 200, 200, 404]
    get_executor(context).start_processes("service.app")
    monkeypatch.delattr(Upload, "iter_blocks")  # Only a child can now read a file or a day.
    monkeypatch.delattr("service.reports.days.load_accounts")
    assert send_requests() == expected

    web.pages["/prices.csv"] = PRICES
    feed = {"url": f"{web.url}/prices.csv", "options": {"series": "price_per_kwh"}}
    office.call("PUT", "/feeds/prices", json=feed)
    assert office.call("POST", "/feeds/prices/fetch")["plan_id"] == office.plans()[0]["id"]
