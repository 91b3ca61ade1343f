import json
from pathlib import Path
from types import SimpleNamespace

from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.evidence.precedence import decide
from tests.support.updates import Offline, update
from tests.test_stored_formats import holds
from tests.tracking.state.test_store import catch_up

STORED = Path(__file__).parents[2] / "stored"


def test_a_record_with_a_what_if_a_rejection_and_a_private_result_opens_whole():
    stored = (STORED / "conjunction-v1-with-told.json").read_text()
    conjunction = Conjunction.model_validate_json(stored)
    assert holds(json.loads(conjunction.model_dump_json()), json.loads(stored))
    assert decide(conjunction.history).deciding.result.id == conjunction.deciding_update


def test_a_record_with_actions_and_a_burn_opens_whole_and_stays_closed():
    stored, tracker = (STORED / "conjunction-v1-with-actions.json").read_bytes(), Offline(31)
    old = json.loads(stored)
    catch_up(tracker, SimpleNamespace(key=old["id"].encode(), value=stored, timestamp=0))
    assert holds(json.loads(tracker.wait(hours=2).only.model_dump_json()), old)
    assert tracker.send(update("concern", 32)).only.handling.state == "closed"
