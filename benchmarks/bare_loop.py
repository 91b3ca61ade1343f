"""Reads each record and stores a ready-made alert, which is the least that a service must do."""

import asyncio
import sys
from pathlib import Path

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

HEADERS = [("ce_type", b"safemargin.margin.v1"), ("ce_id", b"0" * 32), ("ce_specversion", b"1.0")]


async def main(bootstrap: str, prefix: str, alert: bytes) -> None:
    options = {
        "group_id": f"{prefix}.serve",
        "enable_auto_commit": False,
        "auto_offset_reset": "earliest",
    }
    async with (
        AIOKafkaProducer(
            bootstrap_servers=bootstrap, enable_idempotence=True, max_batch_size=1 << 19
        ) as producer,
        AIOKafkaConsumer(f"{prefix}.cdm", bootstrap_servers=bootstrap, **options) as consumer,
    ):
        while True:
            if fetched := await consumer.getmany(timeout_ms=250, max_records=900):
                acks = [
                    await producer.send(
                        f"{prefix}.alerts", alert, partition=record.partition, headers=HEADERS
                    )
                    for records in fetched.values()
                    for record in records
                ]
                for ack in acks:
                    await ack
                await consumer.commit()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], sys.argv[2], Path(sys.argv[3]).read_bytes()))
