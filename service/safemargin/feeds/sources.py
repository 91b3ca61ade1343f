"""Names the sources of CDMs, and builds the provider of each.

`--help` lists the names, so this imports a provider only when it is wanted.
"""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING

from safemargin.errors import SetupError

if TYPE_CHECKING:
    from safemargin.feeds.provider import Provider
    from safemargin.feeds.settings import FeedSettings


class Source(StrEnum):
    space_track = "space-track"
    starlink = "starlink"
    tracss = "tracss"
    folder = "folder"


def provider_for(
    source: Source, folder: Path | None, settings: "FeedSettings", once: bool = False
) -> "Provider":
    """Build a source's provider. This checks its folder or login, but contacts nobody."""
    if source is Source.folder:
        from safemargin.feeds.folder import Folder

        if folder is None:
            raise SetupError("name the folder: safemargin feed folder DIR")
        return Folder(settings, folder, is_last_poll=once)
    if folder is not None:
        raise SetupError(f"only `feed folder` takes a folder; {source} takes --url")

    from safemargin.feeds.space_track import SpaceTrack
    from safemargin.feeds.starlink.cdms import Starlink
    from safemargin.feeds.tracss import Tracss

    return {kind.name: kind for kind in (SpaceTrack, Starlink, Tracss)}[source](settings)
