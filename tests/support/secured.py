"""A broker that demands TLS, SASL and ACLs, and the ACL tables that users grant on it."""

import asyncio
import re
import subprocess
from itertools import product
from pathlib import Path

import pytest
from aiokafka.protocol.admin import CreateAclsRequest

from benchmarks.rig.cluster import Cluster
from safemargin.local.broker import Broker
from safemargin.local.children import free_port
from tests.support.tools import program

PASSWORD = "correct-horse-7"
ROLES = "ops", "service", "agent", "tracker", "feed", "poller", "subscriber"
OPERATORS = "alpha", "alpha2", "beta", "gamma"  # Each has a login too.
OPERATIONS = {"Read": 3, "Write": 4, "Create": 5, "Delete": 6, "Describe": 8, "DescribeConfigs": 10}
TABLE = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
# What users granted for each release. That must stay enough.
TABLE_OF_0_1 = """
| service | topic | `cdm` | Read, Create |
| service | topic | `alerts`, `rejected`, `invitations` | Write, Create |
| service | topic | `requests` | Read, Write, Create |
| service | topic | `session.*` | Read, Write, Create, Delete |
| service | group | `serve`, `private` | Read |
| agent | topic | `invitations` | Read |
| agent | topic | `session.*` | Read, Write |
| tracker | topic | `alerts` | Read |
| tracker | topic | `conjunctions` | Read, Write, Create |
| tracker | group | `track` | Read |
| feed | topic | `cdm` | Write |
| subscriber | topic | `alerts` | Read |
"""
TABLE_OF_0_2 = f"""{TABLE_OF_0_1}
| tracker | topic | `rejected` | Read |
| poller | topic | `cdm` | Write |
| poller | topic | `cursors` | Read, Write, Create |
| poller | topic | `alerts` | Read |
"""


@pytest.fixture(scope="package")
def secured(java_and_kafka, tmp_path_factory):
    """A broker that demands TLS, SASL and ACLs on two of its three ports."""
    folder, ports = tmp_path_factory.mktemp("secured"), [free_port() for _ in range(3)]
    for name in ("trusted", "other"):
        request = f"req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name} -keyout {name}.key"
        command = f"{request} -out {name}.pem -addext subjectAltName=IP:127.0.0.1"
        subprocess.run(
            [program("openssl"), *command.split()], cwd=folder, check=True, capture_output=True
        )
    (folder / "store.pem").write_text(
        "".join((folder / f"trusted.{x}").read_text() for x in ("key", "pem"))
    )
    (folder / "password").write_text(PASSWORD + "\n")
    module, prefix = "org.apache.kafka.common.security", "listener.name.sasl_ssl"
    scram = f"{module}.scram.ScramLoginModule required;"
    listeners = list(zip(("PLAINTEXT", "SSL", "SASL_SSL"), ports, strict=True))
    protocols = ",".join(f"{name}:{name}" for name, _ in listeners)
    logins = " ".join(f'user_{name}="{PASSWORD}"' for name in ROLES + OPERATORS)
    plain = f"{module}.plain.PlainLoginModule required {logins};"
    properties = {
        "listeners": ",".join(f"{name}://127.0.0.1:{port}" for name, port in listeners),
        "listener.security.protocol.map": f"CONTROLLER:PLAINTEXT,{protocols}",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:ops;User:CN=trusted",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(folder / "store.pem"),
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": str(folder / "trusted.pem"),
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        f"{prefix}.plain.sasl.jaas.config": plain,
        f"{prefix}.scram-sha-256.sasl.jaas.config": scram,
        f"{prefix}.scram-sha-512.sasl.jaas.config": scram,
        f"{prefix}.oauthbearer.sasl.jaas.config": (
            f"{module}.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka";'
        ),
        f"{prefix}.oauthbearer.connections.max.reauth.ms": "2000",
        "auto.create.topics.enable": "true",  # Kafka's own default
    }
    users = [f"--add-scram=SCRAM-SHA-{bits}=[name=ops,password={PASSWORD}]" for bits in (256, 512)]
    broker = Broker(folder / "kafka", ports[0], properties, users)
    asyncio.run(broker.start())
    yield folder, ports
    broker.stop()


def sasl(folder, mechanism, **changes):
    settings = {
        "SECURITY_PROTOCOL": "SASL_SSL",
        "SSL_CA_FILE": folder / "trusted.pem",
        "SASL_MECHANISM": mechanism,
        "SASL_USERNAME": "ops",
        "SASL_PASSWORD_FILE": folder / "password",
    }
    return {f"SAFEMARGIN_{name}": str(value) for name, value in (settings | changes).items()}


def login(secured, user):
    """Return the variables with which a command logs in as this user."""
    return sasl(secured[0], "PLAIN", SASL_USERNAME=user)


def as_administrator(secured, cluster):
    """Return a view of the cluster's topics through the port that asks for no login."""
    view = Cluster(f"127.0.0.1:{secured[1][0]}", cluster.folder)
    view.prefix = cluster.prefix
    return view


async def grant(secured, cluster, *roles, user=None, table=TABLE):
    """Grant these roles' rows of a table, each to the user of its name or else all to `user`.

    That user's name also stands for NAME in the row of an operator.
    """
    rows = re.findall(r"(?m)^\| (\w+) \| ((?:topic|group)[^|]*) \| (.*) \| (.*) \|$", table)
    async with as_administrator(secured, cluster).admin() as admin:
        for role, kinds, names, operations in (row for row in rows if row[0] in roles):
            for kind, name, operation in product(
                kinds.split(", "), re.findall("`(.*?)`", names), operations.split(", ")
            ):
                resource = (
                    {"topic": 2, "group": 3}[kind],
                    cluster.topic(name.rstrip("*").replace("NAME", user or role)),
                    4 if "*" in name else 3,  # Kafka's codes for a prefixed and a literal pattern
                )
                entry = f"User:{user or role}", "*", OPERATIONS[operation], 3
                await admin._send_request(CreateAclsRequest(*resource, *entry))
