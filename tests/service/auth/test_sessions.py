"""Sign-in through an OpenID Connect provider on loopback."""

import socket
from itertools import combinations, product

import httpx
import pytest
from fastapi.testclient import TestClient

from service.app import create_app
from service.cli.settings import read_settings
from service.core.errors import InvalidError
from service.core.roles import PERSON_ROLES, Grant
from service.sessions.service import combine_grants
from service.settings import Settings
from tests.oidc_js.provider import run_provider

REDIRECT = {"redirect_uri": "http://127.0.0.1/dashboard/"}


@pytest.fixture(scope="module")
def oidc_settings():
    with run_provider(REDIRECT["redirect_uri"]) as values:
        yield values


@pytest.fixture
def settings(settings, oidc_settings):
    return Settings(**dict(settings) | oidc_settings)


@pytest.fixture
def anonymous(app, client):
    return TestClient(app)


def authorize(anonymous, subject):
    """Return the body that redeems the provider's code for `subject`."""
    request = anonymous.post("/v1/sign-in", json=REDIRECT).json()
    with httpx.Client(trust_env=False) as browser:
        login_url = browser.get(request["url"]).next_request.url
        redirect = browser.send(browser.get(login_url, params={"subject": subject}).next_request)
    query = httpx.URL(redirect.headers["Location"]).params
    assert query["state"] == request["state"]
    return REDIRECT | {"code": query["code"], "code_verifier": request["code_verifier"]}


def sign_in(anonymous, subject):
    response = anonymous.post("/v1/session", json=authorize(anonymous, subject))
    assert response.status_code == 201, response.text
    return TestClient(anonymous.app, headers={"Authorization": f"Bearer {response.json()['key']}"})


def test_session_has_each_groups_role_and_is_audited(anonymous, client, make_office):
    north, south = make_office("north"), make_office("south")
    person = sign_in(anonymous, "north")
    assert person.put(f"{north.url}/mode", json={"mode": "off"}).status_code == 200
    assert person.put(f"{south.url}/mode", json={"mode": "off"}).status_code == 403
    assert person.get(south.url).status_code == 200
    change, signed_in = (
        client.get("/v1/audit", params={"action": action}).json()["items"][0]["key"]
        for action in ("mode.set", "key.sign_in")
    )
    assert change == signed_in | {"role": "operator"}
    assert (change["name"], change["subject"]) == ("<b>N. Operator (north)", "north")


@pytest.mark.sqlite_only
def test_session_ends_at_expiry_or_sign_out(anonymous, client, clock):
    expiring, leaving = sign_in(anonymous, "root"), sign_in(anonymous, "root")
    assert leaving.delete("/v1/session").status_code == 204
    assert leaving.get("/v1/me").status_code == 401
    clock.advance(hours=11.9)
    assert expiring.delete("/v1/keys/environment").status_code == 409  # The last lasting admin.
    clock.advance(hours=0.1)
    assert expiring.get("/v1/me").status_code == 401
    assert client.delete("/v1/session").status_code == 409
    sign_in(anonymous, "north")
    assert [key["subject"] for key in client.get("/v1/keys").json()["items"]] == [None, "north"]


@pytest.mark.sqlite_only
def test_post_session_rejects_unknown_group_reused_code_and_other_verifier(anonymous, client):
    def post_session(grant):
        return anonymous.post("/v1/session", json=grant).status_code

    grant = authorize(anonymous, "guest")
    assert [post_session(grant), post_session(grant)] == [403, 401]
    other_verifier = authorize(anonymous, "guest")["code_verifier"]
    assert post_session(authorize(anonymous, "root") | {"code_verifier": other_verifier}) == 401
    assert post_session(grant | {"code": "x" * 20_000}) == 413
    assert len(client.get("/v1/keys").json()["items"]) == 1


@pytest.mark.sqlite_only
@pytest.mark.parametrize(("is_configured", "status"), [(True, 502), (False, 404)])
def test_post_sign_in_without_provider(settings, clock, is_configured, status):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        issuer = f"http://127.0.0.1:{closed.getsockname()[1]}" if is_configured else None
        app = create_app(Settings(**dict(settings) | {"oidc_issuer": issuer}), clock)
        with TestClient(app) as anonymous:
            assert anonymous.get("/v1/sign-in").json() == {"openid_connect": is_configured}
            assert anonymous.post("/v1/sign-in", json=REDIRECT).status_code == status


def test_combine_grants_gives_highest_role_of_each_building():
    scopes = (None, ["a"], ["a", "b"], ["b"])
    candidates = [Grant(role=role, buildings=ids) for role, ids in product(PERSON_ROLES, scopes)]
    for grants, building in product(combinations(candidates, 3), "abc"):
        role, buildings, higher_roles = combine_grants(grants)
        covering = [grant.role for grant in grants if building in (grant.buildings or "abc")]
        actual = higher_roles.get(building, role) if building in (buildings or "abc") else None
        assert actual == max(covering, key=PERSON_ROLES.index, default=None)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ISSUER", "http://login.example.com"),
        ("CLIENT_ID", ""),
        ("GROUPS", ""),
        ("GROUPS", "staff=viewer"),
        ("GROUPS", '{"staff": {"role": "bms"}}'),
        ("GROUPS", '{"staff": {"role": "admin", "building": ["a"]}}'),
        ("SCOPES", "profile"),
    ],
)
def test_read_settings_names_invalid_oidc_variable(monkeypatch, name, value):
    valid = {
        "ISSUER": "https://login.example.com",
        "CLIENT_ID": "zoneflow",
        "GROUPS": '{"staff": {"role": "viewer"}}',
    }
    for suffix, text in (valid | {name: value}).items():
        monkeypatch.setenv(f"ZONEFLOW_OIDC_{suffix}", text)
    with pytest.raises(InvalidError) as raised:
        read_settings()
    assert raised.value.field == f"ZONEFLOW_OIDC_{name}"
