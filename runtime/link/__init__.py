"""An MQTT link that comes back by itself. Start at `link`.

`connection` is one attempt's client, and `line` its socket. `credentials` follows the files that
prove who we are, and says what is wrong with them, by what `certificates` reads in them.
"""

from runtime.link.connection import Receiver
from runtime.link.link import Link

__all__ = ["Link", "Receiver"]
