"""Safemargin copes with managed clusters: tokens, expiring sessions and auto-created topics."""

import asyncio

import pytest
from pydantic import ValidationError

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import Cluster, until
from benchmarks.rig.operators import PRECISE, Operators, own_record
from safemargin.errors import SetupError
from safemargin.stream.kafka import topics
from safemargin.stream.kafka.connection import connect
from safemargin.stream.kafka.faults import Unreachable
from safemargin.stream.kafka.oauth import TokenProvider
from safemargin.stream.kafka.records import Partition
from safemargin.stream.kafka.settings import KafkaSettings
from safemargin.web.oauth import TokenUnavailable
from tests.stream.serving import numbered, serving
from tests.stream.token_endpoint import CLIENT_SECRET, TokenEndpoint


def oauth(url, **changes):
    return {
        "security_protocol": "SASL_SSL",
        "sasl_mechanism": "oauthbearer",
        "sasl_username": "ops",
        "sasl_password": CLIENT_SECRET,
        "sasl_oauth_token_url": url,
        "sasl_oauth_scope": "kafka",
        "sasl_oauth_extensions": "logicalCluster=lkc-1, identityPoolId=pool-2",
    } | changes


async def test_everything_works_with_tokens_while_the_broker_ends_each_session(secured, tmp_path):
    folder, (open_port, _, port) = secured
    operators, plain = Operators(tmp_path), Cluster(f"127.0.0.1:{open_port}", tmp_path)
    async with (
        TokenEndpoint(life_s=2).running() as endpoint,
        Cluster(f"127.0.0.1:{port}", tmp_path) as cluster,
    ):
        plain.prefix = cluster.prefix
        settings = oauth(endpoint.url, ssl_ca_file=folder / "trusted.pem")
        cluster.env |= {f"SAFEMARGIN_{k.upper()}": str(v) for k, v in settings.items()}
        everyone = [cluster.start("serve", *operators.serve_flags), cluster.start("track")]
        for name in PRECISE:
            operators.give(name, own_record(name))
            everyone.append(operators.start_agent(cluster, name))
        for process in everyone:
            await process.ready()
        faults = [await process.metric("safemargin_kafka_faults_total") for process in everyone]
        for number in range(3):  # the broker ends a session after 2 s
            await asyncio.sleep(2)
            await plain.send([kvn(crossing(80, MESSAGE_ID=number))])
            private = await plain.margins(number + 1, "private")
        assert {event.body["level"] for event in private} == {"clear"}
        await everyone[1].reaches("safemargin_conjunctions", 1, level="clear")
        assert len(endpoint.issued) > 2 * len(everyone)
        for process, before in zip(everyone, faults, strict=True):
            assert await process.metric("safemargin_kafka_faults_total") == before
            assert not any(secret in process.log for secret in (CLIENT_SECRET, *endpoint.issued))


async def test_a_request_that_finds_its_session_expired_is_sent_again(secured, tmp_path):
    folder, (_, _, port) = secured
    async with TokenEndpoint(life_s=2).running() as endpoint:
        settings = KafkaSettings.exactly(
            bootstrap=f"127.0.0.1:{port}",
            topic_prefix=Cluster(f"127.0.0.1:{port}", tmp_path).prefix,
            **oauth(endpoint.url, ssl_ca_file=folder / "trusted.pem"),
        )
        async with connect(settings) as kafka:
            await topics.ensure(kafka, topics.CONJUNCTIONS)
            name = settings.name(topics.CONJUNCTIONS)
            leader = (await kafka.admin.describe_one(name)).leaders[0]
            await asyncio.sleep(2.2)
            assert await kafka.admin.end_offsets({Partition(name, 0): leader}) == {(name, 0): 0}


async def test_a_refusal_ends_it_and_an_outage_of_the_token_endpoint_does_not(secured):
    folder, (_, _, port) = secured

    async def log_in(**changes):
        values = oauth(endpoint.url, ssl_ca_file=folder / "trusted.pem") | changes
        async with connect(KafkaSettings.exactly(bootstrap=f"127.0.0.1:{port}", **values)):
            pass

    async with TokenEndpoint(takes_basic=False).running() as endpoint:
        await log_in()
        with pytest.raises(SetupError, match=r"refused the client id.*\(invalid_client\)$"):
            await log_in(sasl_password="wrong-9")
        with pytest.raises(SetupError, match=r"the broker at .* refused the token"):
            await log_in(sasl_oauth_scope="other")
        with pytest.raises(SetupError, match="TOKEN_URL answers with HTTP 404"):
            await log_in(sasl_oauth_token_url=endpoint.url + "s")
        endpoint.is_down = True
        with pytest.raises(Unreachable, match="the token endpoint answers with HTTP 503"):
            await log_in()
    with pytest.raises(Unreachable, match="the token endpoint does not answer"):
        await log_in()


async def test_one_token_serves_until_it_is_old_and_bridges_an_outage():
    async with TokenEndpoint().running() as endpoint:
        tokens = TokenProvider(KafkaSettings.exactly(**oauth(endpoint.url)), endpoint.url)
        assert set(await asyncio.gather(*(tokens.token() for _ in range(5)))) == {*endpoint.issued}
        assert len(endpoint.issued) == 1
        endpoint.is_down, tokens._cache._renew_at = True, 0
        assert await tokens.token() == endpoint.issued[0]
        tokens._cache.discard()
        with pytest.raises(TokenUnavailable):
            await tokens.token()
    assert tokens.extensions() == {"logicalCluster": "lkc-1", "identityPoolId": "pool-2"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sasl_oauth_token_url": "http://login.example/token"}, "https://"),
        ({"sasl_oauth_token_url": None}, "need each other"),
        ({"sasl_mechanism": "PLAIN"}, "need each other"),
        ({"sasl_oauth_extensions": "auth=x"}, "name=value"),
        ({"sasl_password": None}, "SASL_PASSWORD"),
    ],
)
def test_incomplete_or_unsafe_settings_are_refused(changes, words):
    with pytest.raises(ValidationError, match=words):
        KafkaSettings.exactly(**oauth("https://login.example/token") | changes)


async def test_a_deleted_topic_gets_our_settings_from_a_broker_that_would_make_it(
    secured, tmp_path, caplog
):
    _, (open_port, _, _) = secured
    cluster = Cluster(f"127.0.0.1:{open_port}", tmp_path)
    async with serving(cluster) as service, cluster.admin() as admin:
        await until(lambda: service.health.not_ready is None)
        await admin.delete_topics([cluster.topic("cdm")])
        await until(lambda: "was deleted and made again" in caplog.text)
        (topic,) = await admin.describe_topics([cluster.topic("cdm")])
        assert len(topic["partitions"]) == cluster.settings.partitions
        await cluster.send(numbered(5))
        await cluster.margins(5)
