"""The OpenAPI document names every route, and the routes' real answers fit it."""

import jsonschema

from benchmarks.rig.burns import conjunction_of, passing
from safemargin.tracking.board import api
from safemargin.tracking.board.openapi import document
from safemargin.users import add_user
from tests.support.updates import Offline, sent
from tests.tracking.handling.test_routes import CONTACT, real_hour
from tests.tracking.test_api import client_of


def check(instance, schema):
    jsonschema.Draft202012Validator(schema | {"components": document()["components"]}).validate(
        instance
    )


async def test_every_route_is_described_and_answers_as_described(tmp_path, monkeypatch):
    monkeypatch.setattr(api, "PUBLISH_WAIT_S", 0)
    headers = {"Authorization": f"Bearer {add_user(tmp_path / 'users', 'duty')}"}
    (made,) = conjunction_of(passing(**CONTACT)).history
    tracker = Offline(real_hour(), users_file=tmp_path / "users")
    tracker.send(sent(made.assessment, states=made.states)).act("burn_planned")
    operations = {
        (method, path): operation
        for path, methods in document()["paths"].items()
        for method, operation in methods.items()
    }
    async with client_of(tracker, is_ready=True) as client:
        routes = {(r.method.lower(), r.resource.canonical) for r in client.app.router.routes()}
        assert {r for r in routes if r[0] != "head" and r[1].startswith("/api")} == set(operations)
        for (method, path), operation in operations.items():
            body = {"action": "note", "text": "Seen."} if method == "post" else None
            if body:
                check(body, operation["requestBody"]["content"]["application/json"]["schema"])
            for conjunction_id in [tracker.only.id, "absent"][: 1 + ("{id}" in path)]:
                url = path.format(id=conjunction_id)
                response = await client.request(method, url, json=body, headers=headers)
                assert response.ok == (conjunction_id != "absent"), await response.text()
                described = operation["responses"][str(response.status)]["content"]
                is_json = response.content_type == "application/json"
                answer = await (response.json() if is_json else response.text())
                check(answer, described[response.content_type]["schema"])
