"""An S3 server behind a proxy that can fail or hold the requests of a test's choice."""

import http.client
import re
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET = "not-a-real-secret"


class Fault:
    """Strikes the first `times` requests that match. `how` is "error", "lost reply" or "hold"."""

    def __init__(self, pattern, how, times=1, after=None):
        self.pattern, self.how, self.left, self.after = pattern, how, times, after
        self.sender = None
        self.struck, self.released = threading.Event(), threading.Event()


class Proxy(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, host, upstream):
        super().__init__((host, 0), Handler)
        self.upstream, self.faults, self.seen, self.lock = upstream, [], [], threading.Lock()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        # Dummy keys and our own endpoint, so that the client looks nowhere else for credentials.
        self.env = {
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_REGION": "us-east-1",
            "AWS_ALLOW_HTTP": "true",
            "AWS_ENDPOINT": f"http://{host}:{self.server_port}",
        }

    def inject(self, *arguments, **options):
        self.faults.append(Fault(*arguments, **options))
        return self.faults[-1]

    def count(self, pattern):
        return sum(bool(re.search(pattern, request)) for request in self.seen)

    def fault_for(self, request, sender):
        with self.lock:
            self.seen.append(request)
            for fault in self.faults:
                if (
                    fault.left > 0
                    and re.search(fault.pattern, request)
                    and (not fault.after or self.count(fault.after))
                ):
                    fault.left -= 1
                    fault.sender = fault.sender or sender
                    fault.struck.set()
                    return fault
        return None

    def close(self):
        for fault in self.faults:
            fault.released.set()
        self.shutdown()


class Handler(BaseHTTPRequestHandler):
    def forward(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        access_key = re.search("Credential=([^/]*)", self.headers["Authorization"])[1]
        fault = self.server.fault_for(f"{self.command} {self.path}", access_key)
        if fault and fault.how == "hold":
            fault.released.wait(180)
        status, headers, content = 500, [("Content-Length", "0")], b""
        if not fault or fault.how != "error":
            upstream = http.client.HTTPConnection(*self.server.upstream)
            upstream.request(self.command, self.path, body, dict(self.headers))
            reply = upstream.getresponse()
            if not fault or fault.how != "lost reply":
                status, headers, content = reply.status, reply.getheaders(), reply.read()
        with suppress(OSError):
            self.send_response_only(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    def log_message(self, *_):
        pass
