"""Time zones, as settings name them."""

import zoneinfo


def zone_named(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"`timezone` is {name!r}. Give a name such as Europe/Copenhagen") from None
