"""Writes this folder from the models: `make schemas`."""

import json
import re
from pathlib import Path

import yaml

from safemargin.assessment import Assessment
from safemargin.feeds.cursors import CursorRecord
from safemargin.private.agent.quota import Ledger
from safemargin.private.news_topic import NEWS
from safemargin.private.protocol import messages
from safemargin.private.protocol.envelope import Header
from safemargin.private.protocol.news import News
from safemargin.stream import events
from safemargin.stream.feed_status import FeedStatus
from safemargin.stream.kafka import topics
from safemargin.tracking.board import openapi
from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.paging.notification import Notification

FOLDER = Path(__file__).parent
EVENTS = {
    events.MARGIN.decode(): Assessment,
    events.CONCERN.decode(): Assessment,
    events.REJECTION.decode(): events.RejectedRecord,
}
MODELS = EVENTS | {
    "safemargin.conjunction.v1": Conjunction,
    "safemargin.notification.v1": Notification,
    "safemargin.cursor.v1": CursorRecord,
    "safemargin.feed-status.v1": FeedStatus,
    "safemargin.request.v1": messages.Request,
    "safemargin.news.v1": News,
    "safemargin.sealed-ledger.v1": Ledger,
    "safemargin.session-header.v1": Header,
    "safemargin.session-invite.v1": messages.Invitation,
    "safemargin.session-alive.v1": messages.Greeting,
    "safemargin.session-decline.v1": messages.Decline,
    "safemargin.session-close.v1": messages.Closing,
    "safemargin.session-brief.v1": messages.Brief,
    "safemargin.session-progress.v1": messages.Progress,
    "safemargin.session-result.v1": messages.Result,
    "safemargin.session-sealed-result.v1": messages.SealedResult,
}
BOXED = "A line of JSON and a NaCl box; see docs/private-protocol.md."
OPTIONAL_HEADERS = {
    "ce_cdmdigest": "The SHA-256 of the CDM's text.",
    "ce_private": "owed, if a private result will follow.",
    "ce_trajectory": "hypothetical, if a feed marked the CDM as a what-if.",
    "ce_cdmsource": "A feed's tag for one of an originator's several series of CDMs.",
    "ce_cdmstatus": "withdrawn, if the provider has withdrawn the CDM.",
    "ce_time": "When a private result was made, or a CDM that waited reached Kafka.",
    "ce_cdmstates": "A public CDM's states; see docs/events.md.",
}

PARAMETERS = {"id": "The session's id.", "name": "The operator's name in the registry."}

# Each topic: what it is for, its messages, and whether safemargin receives or sends on it.
CHANNELS = {
    topics.CDM: ("CDMs in, with any key or none.", ["cdm"], ["receive"]),
    topics.ALERTS: ("Keyed by the sorted designators, as A:B.", list(EVENTS)[:2], ["send"]),
    topics.REJECTED: ("What could not be assessed.", list(EVENTS)[2:], ["send"]),
    "operator.{name}.alerts": (
        "Every event about the objects of one operator that has own_alerts in the registry.",
        list(EVENTS),
        ["send"],
    ),
    topics.CONJUNCTIONS: (
        "Compacted by id. A null value removes.",
        ["safemargin.conjunction.v1"],
        ["send"],
    ),
    topics.CURSORS: (
        "Compacted. Each feed has further fields of its own; see docs/feeds.md.",
        ["safemargin.cursor.v1", "safemargin.feed-status.v1"],
        ["send", "receive"],
    ),
    topics.REQUESTS: (
        "CDMs owed a private assessment.",
        ["safemargin.request.v1"],
        ["send", "receive"],
    ),
    topics.INVITATIONS: ("From the service to agents.", ["sealed"], ["send"]),
    NEWS: ("From agents to the service: which ephemerides changed.", ["sealed"], ["receive"]),
    topics.SESSION + "{id}": ("One private session.", ["sealed"], ["send", "receive"]),
}


def message(name):
    if name not in MODELS:
        summary = BOXED if name == "sealed" else "KVN, XML, JSON or CSV; see docs/input.md."
        payload = {"type": "string", "format": "binary"}
        return {"summary": summary, "contentType": "application/octet-stream", "payload": payload}
    described = {"contentType": "application/json", "payload": {"$ref": f"./{name}.json"}}
    if name in EVENTS:
        headers = {
            "ce_specversion": {"const": "1.0"},
            "ce_type": {"const": name},
            "ce_source": {"const": "/safemargin"},
            "ce_id": {"type": "string", "description": "A repeated event has the same id."},
            "content-type": {"const": "application/json"},
        }
        properties = headers | {
            header: {"type": "string", "description": description}
            for header, description in OPTIONAL_HEADERS.items()
        }
        described["headers"] = {"type": "object", "properties": properties, "required": [*headers]}
    return described


def asyncapi():
    channels, operations = {}, {}
    for suffix, (description, names, actions) in CHANNELS.items():
        key = str(suffix).partition(".")[0]
        channels[key] = {
            "address": "{prefix}." + suffix,
            "description": description,
            "parameters": {"prefix": {"default": "safemargin"}}
            | {name: {"description": PARAMETERS[name]} for name in re.findall(r"{(\w+)}", suffix)},
            "messages": {name: message(name) for name in names},
        }
        for action in actions:
            operations[f"{action}-{key}"] = {
                "action": action,
                "channel": {"$ref": f"#/channels/{key}"},
            }
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "safemargin", "version": "1"},
        "servers": {"local": {"host": "127.0.0.1:9092", "protocol": "kafka"}},
        "channels": channels,
        "operations": operations,
    }


def files():
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    schemas = {
        f"{name}.json": json.dumps(
            dialect | model.model_json_schema(mode="serialization"), indent=2
        )
        + "\n"
        for name, model in MODELS.items()
    }
    return schemas | {
        "asyncapi.yaml": yaml.safe_dump(asyncapi(), sort_keys=False),
        "openapi.json": json.dumps(openapi.document(), indent=2) + "\n",
    }


if __name__ == "__main__":
    for name, text in files().items():
        (FOLDER / name).write_text(text)
