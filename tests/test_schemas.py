import json

import jsonschema
import yaml
from cloudevents.core.bindings.kafka import KafkaMessage, from_binary_event

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.operators import Operators, own_record
from safemargin.tracking.paging.notification import notification
from schemas.generate import FOLDER, files
from tests.tracking.test_tracking import CONCERN, tracked


def validate(body, name):
    jsonschema.validate(body, json.loads((FOLDER / f"{name}.json").read_text()))


def test_the_schemas_are_those_of_the_models():
    stored = {path.name: path.read_text() for path in FOLDER.glob("*.*") if path.suffix != ".py"}
    differing = {name for name, _ in stored.items() ^ files().items()}
    assert not differing, "run `make schemas`"


async def test_real_records_fit_their_schemas_and_the_cloudevents_sdk_reads_them(cluster, tmp_path):
    operators = Operators(tmp_path, beta=[])
    operators.give("alpha", own_record("alpha"))
    operators.start_agent(cluster, "alpha")
    cluster.start("track")
    await cluster.start("serve", *operators.serve_flags).ready()
    await cluster.send([kvn(crossing(80), crossing(sigmas2=None, MESSAGE_ID="M-2")), "junk"])
    await cluster.margins(2, "private")

    channels = yaml.safe_load((FOLDER / "asyncapi.yaml").read_text())["channels"]
    assert set(await cluster.topics()) - set(await cluster.topics("session.")) <= set(channels)
    kinds = set()
    for suffix in ("alerts", "rejected"):
        for event in await cluster.events(suffix, 1):
            validate(event.body, event.kind)
            jsonschema.validate(event.headers, channels[suffix]["messages"][event.kind]["headers"])
            read = from_binary_event(
                KafkaMessage(dict(event.record.headers), event.key, event.record.value)
            )
            assert (read.get_type(), read.get_id(), read.get_data()) == (
                event.kind,
                event.id,
                event.body,
            )
            kinds.add(event.kind)
    assert len(kinds) == 3
    for event in await cluster.events("requests", 2):
        validate(event.body, "safemargin.request.v1")
    for event in await cluster.events("conjunctions", 1):
        validate(event.body, "safemargin.conjunction.v1")


def test_a_webhook_body_fits_its_schema():
    body = notification(tracked(CONCERN).unsent[0]).model_dump_json()
    validate(json.loads(body), "safemargin.notification.v1")
