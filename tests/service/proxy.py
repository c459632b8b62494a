"""A loopback relay in front of a test's own database or server, which can fail as a network does."""

import contextlib
import socket
import threading


class Proxy:
    def __init__(self, host, port):
        self._target, self._links, self._state = (host, port), [], "open"
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.accepted, self.has_swallowed = 0, False
        self.sent = bytearray()  # by all clients
        self.silence_after = None  # a link on which a client sends these bytes delivers them, and nothing more
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """Close every connection, and each new one."""
        self._state = "cut"
        while self._links:
            self._links.pop().end()

    def silence(self):
        """Swallow all that is sent, on new connections too. Neither side sees a connection close."""
        self._state = "silent"
        for link in self._links:
            link.is_silent = True

    def restore(self):
        """Serve new connections. Those that went silent stay so, as after a failover."""
        self._state, self.silence_after = "open", None

    def close(self):
        self.cut()
        _end(self._listener)

    def _accept(self):
        with contextlib.suppress(OSError):
            while client := self._listener.accept()[0]:
                self.accepted += 1
                if self._state == "cut":
                    _end(client)
                    continue
                server = socket.create_connection(self._target) if self._state == "open" else None
                self._links.append(link := _Link(client, server))
                link.is_silent |= self._state != "open"
                for source, sink in ((client, server), (server, client)) if server else ():
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=(link, source, sink), daemon=True).start()

    def _pump(self, link, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                if link.is_silent:
                    self.has_swallowed |= bool(self.silence_after)
                    continue
                if source is link.client:
                    self.sent += data
                    link.is_silent = bool(self.silence_after and self.silence_after in data)
                sink.sendall(data)
        if not link.is_silent:
            _end(sink)


class _Link:
    def __init__(self, client, server):
        self.client, self.server, self.is_silent = client, server, False

    def end(self):
        for side in filter(None, (self.client, self.server)):
            _end(side)


def _end(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
