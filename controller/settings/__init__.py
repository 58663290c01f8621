"""Every setting of the DSO's side, as plain data. Start at `file`, the controller's settings file.

`control`, `ledger`, `web`, `scada` and `nightly` are its tables. `network` is what it shares with
the plant, and `bid` what `nightly` shares with the flags of `feederflex bid`.
`zones` checks the name of a time zone.
"""

from controller.settings.file import ControllerSettings

__all__ = ["ControllerSettings"]
