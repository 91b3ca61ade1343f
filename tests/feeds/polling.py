"""Drives a provider as the loop does, with its cursor in memory."""

from safemargin.feeds.cursors import Cursor
from safemargin.feeds.settings import FeedSettings
from safemargin.feeds.space_track import SpaceTrack
from safemargin.feeds.starlink.cdms import Starlink
from safemargin.feeds.tracss import Tracss

PROVIDERS = {kind.name: kind for kind in (SpaceTrack, Starlink, Tracss)}


def provider_for(stand_in, **changes):
    settings = FeedSettings.exactly(**stand_in.settings | changes, feed_url=stand_in.url)
    return PROVIDERS[stand_in.name](settings)


class Poller:
    def __init__(self, provider):
        self.provider, self.cursor = provider, Cursor("test")
        self.delivered, self.faults, self.throttled = [], [], 0

    async def throttle(self):
        self.throttled += 1

    async def take(self, pages):
        start = len(self.delivered)
        async for page in pages:
            self.delivered += page.cdms
            self.faults += page.errors
            self.problem = page.problem
            self.cursor.apply(self.cursor.differences(page.changes))
        return [cdm.raw for cdm in self.delivered[start:]]

    async def poll(self):
        """The CDMs that this poll brought."""
        return await self.take(self.provider.poll(self.cursor, self.throttle))
