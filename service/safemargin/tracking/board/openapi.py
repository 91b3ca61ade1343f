"""Describes the board's HTTP API as an OpenAPI 3.1 document, from the models that it serves."""

from functools import cache
from typing import Any, NamedTuple

from pydantic import TypeAdapter
from pydantic.json_schema import JsonSchemaMode

from safemargin.assessment.model import LEVELS
from safemargin.tracking.board.answers import ActionTaken, Detail, PeriodReport, Summary
from safemargin.tracking.board.plan_passes import BoardPlan
from safemargin.tracking.conjunction import Status
from safemargin.tracking.handling.actions import Action, ActionRequest
from safemargin.tracking.priority import PRIORITIES

Json = dict[str, Any]

_JSON, _SVG, _TEXT = "application/json", "image/svg+xml", "text/plain"
_STRING, _TIME = {"type": "string"}, {"type": "string", "format": "date-time"}
_ONE = "/api/conjunctions/{id}"
_ERRORS = {
    400: "The request is wrong.",
    401: "It needs the board's secret, or a user's token.",
    403: "The board or the secret is read-only, or the request came from another site.",
    404: "There is no such conjunction, or it has nothing to plan for.",
    409: "The conjunction or its plan has changed since the caller saw it.",
    415: "The body must be sent as application/json.",
    422: "No plan can be made.",
    503: "The database cannot be used just now, or the tracker is busy.",
}


def _query(name: str, schema: Json, description: str) -> Json:
    return {"name": name, "in": "query", "schema": schema, "description": description}


def _any_of(name: str, values: tuple[str, ...]) -> Json:
    schema = {"type": "array", "items": {"enum": list(values)}}
    return _query(name, schema, "Only these.") | {"explode": False}


_LISTING = (
    _any_of("level", LEVELS),
    _any_of("priority", PRIORITIES),
    _query("object", _STRING, "A designator or, unless it is a number, part of a name."),
    _query("order", {"enum": ["priority", "tca"]}, "`tca` needs an `object`."),
    _query("limit", {"type": "integer", "minimum": 0}, "The default is all."),
)
_DAYS = _query("days", {"type": "number", "default": 7}, "The length of the period.")
_PERIOD = _DAYS, _query("from", _TIME, "In place of `days`."), _query("to", _TIME, "Or now.")
_PLAN = (
    _query("object", _STRING, "The designator that burns. The default is the first that can."),
    _query("along_track", {"enum": ["0", "1"]}, "1 allows only burns along the track."),
    _query("earliest", _TIME, "No burn is offered before this."),
)
_BURN = _query("burn", _STRING, "A burn's time and its Δv in whole µm/s, joined by `_`.")
_PLAN_ERRORS = 400, 404, 422


class _Operation(NamedTuple):
    name: str
    path: str
    summary: str
    answer: Any  # This is the type of a JSON answer, or else a media type.
    parameters: tuple[Json, ...] = ()
    errors: tuple[int, ...] = ()
    body: Any = None  # An operation with a body is a POST.


_OPERATIONS = (
    _Operation("getSummary", "/api/summary", "Count the conjunctions.", Summary),
    _Operation(
        "listConjunctions", "/api/conjunctions", "List statuses.", list[Status], _LISTING, (400,)
    ),
    _Operation("getConjunction", _ONE, "Get one conjunction in full.", Detail, errors=(404,)),
    _Operation("listActions", f"{_ONE}/actions", "Get its log.", list[Action], errors=(404,)),
    _Operation(
        *("takeAction", f"{_ONE}/actions", "Take an action, as a user.", ActionTaken),
        errors=(400, 403, 404, 409, 415),
        body=ActionRequest,
    ),
    _Operation("drawEncounter", f"{_ONE}/encounter.svg", "Draw its plane.", _SVG, errors=(404,)),
    _Operation("drawHistory", f"{_ONE}/history.svg", "Draw its updates.", _SVG, errors=(404,)),
    _Operation("getPlan", f"{_ONE}/plan", "Plan the least burn.", BoardPlan, _PLAN, _PLAN_ERRORS),
    _Operation("drawPlan", f"{_ONE}/plan.svg", "Draw the trade space.", _SVG, _PLAN, _PLAN_ERRORS),
    _Operation(
        *("getOpm", f"{_ONE}/plan.opm", "Get a burn as an OPM.", _TEXT),
        parameters=(*_PLAN, _BURN),
        errors=(*_PLAN_ERRORS, 409),
    ),
    _Operation("getReport", "/api/report", "Report on a period.", PeriodReport, _PERIOD, (400,)),
    _Operation(
        "getReportPage", "/api/report.html", "Report as a page.", "text/html", (_DAYS,), (400,)
    ),
    _Operation(
        "getReportCsv", "/api/report.csv", "Report as a table.", "text/csv", (_DAYS,), (400,)
    ),
    _Operation("getOpenApi", "/api/openapi.json", "Get this document.", dict[str, Any]),
)


@cache
def document() -> Json:
    """Return the document that /api/openapi.json serves."""
    types: list[tuple[str, JsonSchemaMode, TypeAdapter[Any]]] = []
    for operation in _OPERATIONS:
        if not isinstance(operation.answer, str):
            types.append((operation.name, "serialization", TypeAdapter(operation.answer)))
        if operation.body:
            types.append((operation.name, "validation", TypeAdapter(operation.body)))
    schemas, shared = TypeAdapter.json_schemas(types, ref_template="#/components/schemas/{model}")
    paths: dict[str, Json] = {}
    for operation in _OPERATIONS:
        answer = schemas.get((operation.name, "serialization"))
        body = schemas.get((operation.name, "validation"))
        method = "post" if body else "get"
        paths.setdefault(operation.path, {})[method] = _describe(operation, answer, body)
    return {
        "openapi": "3.1.0",
        "info": {"title": "safemargin", "version": "1"},
        "paths": paths,
        "components": {
            "schemas": shared["$defs"],
            "securitySchemes": {
                scheme: {"type": "http", "scheme": scheme} for scheme in ("bearer", "basic")
            },
        },
    }


def _describe(operation: _Operation, answer: Json | None, body: Json | None) -> Json:
    content = {_JSON: {"schema": answer}} if answer else {operation.answer: {"schema": _STRING}}
    success: Json = {"description": "Done.", "content": content}
    if operation.parameters is _LISTING:
        count = {"description": "The count before the limit.", "schema": {"type": "integer"}}
        success["headers"] = {"X-Total-Count": count}
    errors = {
        str(status): {"description": _ERRORS[status], "content": {_TEXT: {"schema": _STRING}}}
        for status in sorted({*operation.errors, 401, 503})
    }
    its_id = {"name": "id", "in": "path", "required": True, "schema": _STRING}
    described: Json = {
        "operationId": operation.name,
        "summary": operation.summary,
        "parameters": [its_id] * ("{id}" in operation.path) + list(operation.parameters),
        # Reading needs no credentials unless the board has a secret.
        "security": [{"bearer": []}, {"basic": []}, *([] if body else [{}])],
        "responses": {"201" if body else "200": success, **errors},
    }
    if body:
        described["requestBody"] = {"required": True, "content": {_JSON: {"schema": body}}}
    return described
