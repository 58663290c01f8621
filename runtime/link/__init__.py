"""An MQTT link that comes back by itself. Start at `link`.

`connection` is one attempt's client, made fast. `credentials` follows the files that prove who we
are, and says what is wrong with them, by what `certificates` reads in them.
"""

from runtime.link.link import Link, Receiver

__all__ = ["Link", "Receiver"]
