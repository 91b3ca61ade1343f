import asyncio
from contextlib import asynccontextmanager

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import until
from safemargin.assessment import Policy
from safemargin.local.children import free_port
from safemargin.stream.service import ServeSettings, Service


def numbered(count, first=0, **changes):
    text = kvn(crossing(MESSAGE_ID="@", **changes))
    return [text.replace("@", str(i)) for i in range(first, first + count)]


async def all_committed(cluster, count):
    async def is_done():
        return await cluster.committed("serve") == count

    await until(is_done)


@asynccontextmanager
async def serving(cluster, **settings):
    """Run the service in this process, so that a test can inject a fault."""
    service = Service(
        ServeSettings(**cluster.options, metrics_port=free_port(), **settings), Policy()
    )
    service.stop = asyncio.Event()
    await cluster.create("cdm")
    service.task = asyncio.create_task(service.run(service.stop))
    try:
        yield service
    finally:
        service.stop.set()
        await asyncio.wait([service.task])


def metric(service, name, **labels):
    return service.health.registry.get_sample_value(f"safemargin_{name}", labels)
