"""A loopback proxy in front of a test's database, which can cut every connection."""

import contextlib
import socket
import threading


class Proxy:
    def __init__(self, host, port):
        self._target, self._sockets, self._open = (host, port), [], True
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        self._open = False
        while self._sockets:
            _end(self._sockets.pop())

    def restore(self):
        self._open = True

    def close(self):
        self.cut()
        _end(self._listener)

    def _accept(self):
        with contextlib.suppress(OSError):
            while client := self._listener.accept()[0]:
                if not self._open:
                    _end(client)
                    continue
                pair = client, socket.create_connection(self._target)
                self._sockets += pair
                for source, sink in (pair, pair[::-1]):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=_pump, args=(source, sink), daemon=True).start()


def _pump(source, sink):
    with contextlib.suppress(OSError):
        while data := source.recv(2**16):
            sink.sendall(data)
    _end(sink)


def _end(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
