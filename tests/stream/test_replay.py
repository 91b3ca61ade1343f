"""`safemargin replay`, from stored records back to the service."""

import time

from aiokafka import AIOKafkaProducer

from safemargin.stream import events, processor
from tests.stream.serving import all_committed, numbered, serving

MARKS = [events.HYPOTHETICAL, (events.SOURCE_TAG, b"optical")]


async def test_rejected_records_and_then_all_are_assessed_again(cluster, monkeypatch, tmp_path):
    good, small, large = numbered(3)
    large = large.replace("\n", "\n" + "COMMENT padding\n" * 40_000, 1)  # too large to be echoed
    assess_batch, is_mended = processor.assess_batch, False

    def with_a_bug(cdms, policy):
        assert is_mended or all(cdm.message_id == "0" for cdm in cdms)
        return assess_batch(cdms, policy)

    async def replay(*arguments):
        done = await cluster.run("replay", *arguments)
        return done.stdout + done.stderr

    monkeypatch.setattr(processor, "assess_batch", with_a_bug)
    assert "there is no topic" in await replay()
    async with serving(cluster):
        async with AIOKafkaProducer(bootstrap_servers=cluster.bootstrap) as producer:
            yesterday_ms = int(time.time() - 86_400) * 1000
            for text in good, small, small, large:
                options = {"headers": MARKS, "timestamp_ms": yesterday_ms}
                await producer.send_and_wait(cluster.topic("cdm"), text.encode(), b"k", **options)
        await all_committed(cluster, 4)
        assert "Saved 2 records" in await replay("rejected", "-o", tmp_path / "saved")
        assert small in {f.read_text() for f in (tmp_path / "saved").glob("*.cdm")}

        is_mended = True
        assert "Sent 2 records" in await replay("rejected")
        await all_committed(cluster, 6)
        first = await cluster.margins(3)
        assert "Sent 4 records" in await replay("cdm")  # The two copies are not copied.
        await all_committed(cluster, 10)
        again = await cluster.margins(3)
    assert (len(first), len(again)) == (3, 7)
    assert {event.id for event in again} == {event.id for event in first}
    for origin in (events.origin_of(event.record) for event in again):
        assert (origin.is_hypothetical, origin.source_tag) == (True, "optical")
        assert origin.time.timestamp() * 1000 == yesterday_ms
    assert "Found 0 records" in await replay("cdm", "--dry-run", "--since", "2999-01-01")
