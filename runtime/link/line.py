"""One connection's socket, which aiomqtt neither shows nor says much about.

The one public way to it is `tls_context`, whose `wrap_socket` is handed the socket and gives the
one to use. So a `BrokerLine` goes there, with TLS or without.
"""

import asyncio
import contextlib
import math
import socket
import ssl


class _Watched(socket.socket):
    line: "BrokerLine | None" = None

    def recv(self, size: int = 1024, flags: int = 0, /) -> bytes:
        try:
            return super().recv(size, flags)
        except ssl.SSLError as error:
            _, alerted, words = (getattr(error, "reason", None) or "").partition("ALERT_")
            if alerted and self.line:
                self.line.alert = words.lower().replace("_", " ")
            raise

    def close(self) -> None:
        """A turn later, since aiomqtt may have asked the loop to watch it then for a write."""
        line, self.line = self.line, None
        if line is None or line.ended.get_loop().is_closed():
            super().close()
        else:
            line.ended.get_loop().call_soon_threadsafe(line.close)


class _Plain(_Watched):
    def do_handshake(self) -> None:
        pass


class _Secure(_Watched, ssl.SSLSocket):
    pass


class BrokerLine:
    check_hostname = True  # The real context does, so paho need not.

    def __init__(self, context: ssl.SSLContext | None) -> None:
        self.socket: _Watched | None = None
        self.ended = asyncio.get_running_loop().create_future()
        """Done once the socket is closed."""
        self.alert: str | None = None
        """What TLS said as the connection broke, such as "certificate revoked"."""
        self.broker_until_ts = math.inf
        """When the broker's certificate expires."""
        self._context, self._cut = context, False

    def wrap_socket(self, bare: "socket.socket", server_hostname: str, **_: object) -> _Watched:
        """Called in the thread that connects."""
        if self._context is None:
            watched: _Watched = _Plain(fileno=bare.detach())
        else:
            self._context.sslsocket_class = _Secure
            secure = self._context.wrap_socket(bare, server_hostname=server_hostname)
            assert isinstance(secure, _Secure)
            if shown := secure.getpeercert():
                self.broker_until_ts = ssl.cert_time_to_seconds(str(shown["notAfter"]))
            watched = secure
        watched.line, self.socket = self, watched
        if self._cut:
            watched.close()
            raise ConnectionAbortedError
        return watched

    def cut(self) -> None:
        """Make every read and write fail, upon which paho closes the socket."""
        self._cut = True
        if self.socket:
            with contextlib.suppress(OSError):
                socket.socket.shutdown(self.socket, socket.SHUT_RDWR)  # beneath TLS

    def close(self) -> None:
        if self.socket:
            self.ended.get_loop().remove_writer(self.socket)
            self.socket.close()
            self.ended.set_result(None)
