"""What users stored with a release opens whole in every later one. Never edit tests/stored."""

import hashlib
import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from safemargin import Assessment
from safemargin.assessment import Policy
from safemargin.private.keys import SERVICE, Identity, read_key, read_registry
from safemargin.private.protocol.messages import Request
from safemargin.stream.kafka.settings import KafkaSettings
from safemargin.stream.processor import Processor
from safemargin.tracking.conjunction import Conjunction

V1 = Path(__file__).parent / "stored" / "v1"


def holds(new, old):
    """Later versions may add fields, but not lose or change any."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize(
    ("name", "model"), [("margin", Assessment), ("request", Request), ("conjunction", Conjunction)]
)
def test_a_record_of_version_1_opens_whole(name, model):
    stored = (V1 / f"{name}.json").read_text()
    assert holds(
        json.loads(model.model_validate_json(stored).model_dump_json()), json.loads(stored)
    )


def test_a_request_keeps_where_and_when_its_result_is_due():
    stored = (V1.parent / "request-v1-with-delivery.json").read_text()
    request = Request.model_validate_json(stored)
    assert holds(json.loads(request.to_bytes()), json.loads(stored))
    assert request.delivery.audience.readers == {"alpha"}
    assert request.delivery.earlier_readers == {"alpha", None}


def test_a_key_and_a_registry_of_version_1_open():
    identity = Identity(
        SERVICE, read_key(V1 / "counting-bytes.key"), read_registry(V1 / "registry.toml")
    )
    assert identity.registry.owners == {"1001": "alpha"}


def test_a_replay_after_an_upgrade_repeats_the_event_id():
    cdm = (V1 / "cdm.kvn").read_bytes()
    record = SimpleNamespace(value=cdm, topic="cdm", partition=0, offset=0, timestamp=0, headers=())
    event = next(Processor(KafkaSettings(), Policy()).portions([record])).outgoing[0]
    digests = hashlib.sha256(cdm.strip()).digest() + hashlib.sha256(b"{}").digest()
    first_release = hashlib.sha256(b"safemargin.margin.v1\0centralized" + digests).hexdigest()[:32]
    assert dict(event.headers)["ce_id"].decode() == first_release
