"""An HTTP proxy on 127.0.0.1 that sits before the test S3 server, counts bytes and injects faults."""

import http.client
import socket
import struct
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

ERROR_CODES = {403: "AccessDenied", 500: "InternalError", 502: "BadGateway", 503: "SlowDown"}


class Proxy(ThreadingHTTPServer):
    """Set `fault` to a function of (method, path). It returns None to pass the request on, a status
    from ERROR_CODES, a status and a body, "reset" to drop the connection, or "cut" to send half of the body.
    """

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), Handler)
        self.upstream_port = urlsplit(upstream).port
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        self.fault = lambda method, path: None
        self.requests = []  # (method, path, bytes in the body) of those that were answered properly
        self.injected = []

    def fail_downloads(self, faults):
        """Spoil the next downloads of objects, one for each of `faults`, which may be endless."""
        faults = iter(faults)
        self.fault = lambda method, path: next(faults, None) if is_download(method, path) else None

    @property
    def downloads(self):
        """The size of each download so far."""
        return [size for method, path, size in self.requests if is_download(method, path)]


def is_download(method, path):
    return method == "GET" and "?" not in path


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError):  # the client may have been killed, or have dropped an answer unread
            super().handle()

    def relay(self):
        content = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault(self.command, self.path)
        if fault:
            self.server.injected.append(fault)
        if fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.close_connection = True
        elif fault in ERROR_CODES:
            self.invent(fault, f"<Error><Code>{ERROR_CODES[fault]}</Code><Message>injected</Message></Error>")
        elif isinstance(fault, tuple):
            self.invent(*fault)
        else:
            status, headers, body = self.forward(content)
            if fault == "cut":
                body, self.close_connection = body[: len(body) // 2], True
            else:
                self.server.requests.append((self.command, self.path, len(body)))
            self.answer(status, headers, body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def invent(self, status, text):
        body = text.encode()
        self.answer(status, [("Content-Length", str(len(body)))], b"" if self.command == "HEAD" else body)

    def forward(self, content):
        upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream_port, timeout=60)
        try:
            headers = {name: value for name, value in self.headers.items() if name.lower() != "expect"}
            upstream.request(self.command, self.path, content, headers)
            response = upstream.getresponse()
            return response.status, response.getheaders(), response.read()
        finally:
            upstream.close()

    def answer(self, status, headers, body):
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() != "connection":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def flaky_proxy(upstream):
    """Run a `Proxy` before the loopback server at the URL `upstream` for the length of the block."""
    with Proxy(upstream) as proxy:
        thread = threading.Thread(target=proxy.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
            thread.join()
