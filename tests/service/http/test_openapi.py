"""The service conforms to its OpenAPI document: examples work, and no input causes a 5xx."""

import re
from urllib.parse import quote

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, assume, given, strategies
from hypothesis import settings as hypothesis_settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

METHOD_ORDER = ["put", "post", "get", "delete"]
# These need an id from another response, a weather service or an identity provider.
NO_FIXED_EXAMPLE = re.compile(
    r"\{(key|alert|fault|import)_id\}|/fetch$|post /v1/sign-in|/v1/session$"
)
MAX_QUERY_LENGTH = 5000  # Percent-encoded, a longer one can exceed the client's limit.
CHECKS = [
    not_a_server_error,
    status_code_conformance,
    content_type_conformance,
    response_schema_conformance,
]


@pytest.fixture
def document(client):
    return client.get("/openapi.json").json()


def list_operations(document):
    entries = [
        (method, path, operation)
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    ]
    return sorted(entries, key=lambda entry: get_sort_key(*entry[:2]))


def get_sort_key(method, path):
    """Order requests as create, read, then delete, with children deleted before parents."""
    return METHOD_ORDER.index(method), -len(path) if method == "delete" else len(path)


def get_examples(part, document):
    """Return the OpenAPI examples of a parameter or a body."""
    if "examples" in part:
        return [example["value"] for example in part["examples"].values()]
    schema = part["schema"]
    if "examples" not in schema:  # An optional body is either a model or null.
        schema = schema.get("anyOf", [schema])[0]
    if "$ref" in schema and "examples" not in schema:
        schema = document["components"]["schemas"][schema["$ref"].rsplit("/", 1)[1]]
    return schema.get("examples", [])


def build_example_requests(method, path, operation, document):
    values = {"path": {}, "query": {}, "header": {}}
    for parameter in operation.get("parameters", []):
        examples = get_examples(parameter, document)
        assert examples or not parameter["required"], f"{path}: {parameter['name']} has no example"
        if examples:
            values[parameter["in"]][parameter["name"]] = examples[0]
    bodies = [None]
    if "requestBody" in operation:
        bodies = get_examples(operation["requestBody"]["content"]["application/json"], document)
        assert bodies, f"{method} {path} has no example body"
    url = path.format(**{name: quote(str(value)) for name, value in values["path"].items()})
    return [{"url": url, "params": values["query"], "json": body} for body in bodies]


def send_examples(client, document, methods):
    for method, path, operation in list_operations(document):
        if method in methods and not NO_FIXED_EXAMPLE.search(f"{method} {path}"):
            for request in build_example_requests(method, path, operation, document):
                response = client.request(method, **request)
                assert response.is_success, f"{method} {path}: {response.text}"


@pytest.mark.parametrize("days_later", [0, 400])
def test_openapi_examples_succeed_on_any_date(client, clock, document, days_later):
    clock.advance(days=days_later)
    send_examples(client, document, METHOD_ORDER)


@pytest.mark.sqlite_only
def test_pages_load_only_local_assets(client):
    for page in ("/", "/docs", "/redoc"):
        urls = re.findall(r'(?:src|href)="([^"]+)"', client.get(page).text)
        assert urls
        assert all(url.startswith(("/", "static/")) for url in urls), urls
        assert all(client.get(url).is_success for url in urls)


@pytest.mark.sqlite_only
def test_generated_requests_get_documented_responses(client, document):
    send_examples(client, document, ["put", "post"])
    # The client sends its own key, so cases that differ only in their key would be duplicates.
    config = schemathesis.Config.from_dict({"generation": {"with-security-parameters": False}})
    schema = schemathesis.openapi.from_dict(document, config=config)
    for method, path, _ in list_operations(document):
        fuzz_operation(client, schema[path][method])
    fuzz_operation(client, schema["/v1/buildings/{building_id}"]["delete"])  # It is now absent.


def fuzz_operation(client, operation):
    path_parameters = None
    if "{building_id}" in operation.path:
        # A random id would stop nearly every request at a 404. PUT must spare the example.
        path_parameters = {"building_id": "other" if operation.method == "put" else "office"}
    cases = [
        operation.as_strategy(generation_mode=mode, path_parameters=path_parameters)
        for mode in schemathesis.GenerationMode
    ]

    @hypothesis_settings(
        max_examples=16,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(strategies.one_of(cases))
    def send_case(case):
        request = case.as_transport_kwargs(base_url=str(client.base_url))
        body = request.get("data")
        assume(len(str(request["params"])) < MAX_QUERY_LENGTH)
        response = client.request(
            case.method,
            request["url"],
            params=request["params"],
            json=request.get("json"),
            content=body if isinstance(body, bytes | str) else None,
        )
        is_upstream_error = response.status_code == 502 and operation.path.endswith("/fetch")
        if not is_upstream_error:
            case.validate_response(response, checks=CHECKS)

    send_case()


def test_openapi_schema_names_and_operation_ids_are_unique(document):
    """Pydantic tells models of one name apart by a module prefix, or by -Input and -Output."""
    names = document["components"]["schemas"]
    assert [name for name in names if not re.fullmatch("[A-Z][A-Za-z]+", name)] == []
    operation_ids = [operation["operationId"] for *_, operation in list_operations(document)]
    assert len(set(operation_ids)) == len(operation_ids)
