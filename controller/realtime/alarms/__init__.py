"""What an operator should know about, in plain words. Start at `faults`.

It and `bid_watch` say which alarms stand in a tick. The `log` gives each a start and an end.
"""

from collections.abc import Sequence


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(names[:5])
    return shown if len(names) <= 5 else f"{shown} and {len(names) - 5} more"
