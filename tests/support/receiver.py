"""A webhook on loopback that keeps what it is sent, and ways to run what posts to it."""

import asyncio
import time
from contextlib import asynccontextmanager
from types import SimpleNamespace

from aiohttp import web

from safemargin.local.children import free_port
from safemargin.stream.health import listening
from safemargin.stream.supervisor import cancel
from safemargin.tracking.paging.sender import Sender


@asynccontextmanager
async def receiving():
    """Keeps each post. Set `answer` to a function from a body to the status and the headers."""

    async def receive(request):
        body = await request.json() if request.can_read_body else None
        receiver.paths.append(request.path_qs.removeprefix("/s3cr3t"))
        status, headers = receiver.answer(body)
        receiver.times.append(time.monotonic())
        receiver.tried.append(body)
        if status == 200:
            receiver.taken.append(body)
        return web.json_response({"requestId": "1"}, status=status, headers=headers)

    app, port = web.Application(), free_port()
    app.router.add_route("*", "/s3cr3t{rest:.*}", receive)
    url = f"http://127.0.0.1:{port}/s3cr3t"
    receiver = SimpleNamespace(url=url, answer=lambda body: (200, {}), tried=[], taken=[], times=[])
    receiver.apprise_url, receiver.paths = url.replace("http", "json"), []
    async with listening(app, "127.0.0.1", port):
        yield receiver


@asynccontextmanager
async def running(*jobs):
    """Run loops that should never end for as long as the block lasts."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        yield
    finally:
        ended = [task.exception() for task in tasks if task.done()]
        await cancel(*tasks)
        assert not ended, ended


def sending(tracker, senders=1):
    """Work through the queues of an `Offline` tracker."""
    may_send, policy = asyncio.Event(), tracker.policy
    may_send.set()
    made = (Sender(each, tracker.database, policy) for each in policy.receivers * senders)
    return running(*(sender.run(may_send) for sender in made))
