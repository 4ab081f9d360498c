import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from skhmogp.datasets import _drosophila, _liver, _mocap


class FileHandler(BaseHTTPRequestHandler):
    """Serve `server.files`, after one of a path's `server.faults` for each request."""

    def do_GET(self):
        self.server.requests.append(self.path)
        faults = self.server.faults[self.path]
        fault = faults.pop(0) if faults else None
        content = self.server.files.get(self.path)
        if fault == "hang up":
            return
        if isinstance(fault, tuple):
            status, retry_after = fault
            self.send_response(status)
            if retry_after:
                self.send_header("Retry-After", retry_after)
            self.end_headers()
            return
        if fault == "busy" or content is None:
            self.send_error(503 if fault else 404)
            return
        if fault == "login page":
            content = b"<html>Please log in</html>"
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if fault == "cut short" else content)

    def log_message(self, *args):
        pass


@pytest.fixture(scope="package")
def running_server():
    with HTTPServer(("127.0.0.1", 0), FileHandler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(autouse=True)
def server(running_server, monkeypatch, tmp_path):
    """Point every loader at loopback and at an empty folder, whether the test asks or not."""
    running_server.files, running_server.requests = {}, []
    running_server.faults = defaultdict(list)
    running_server.url = f"http://127.0.0.1:{running_server.server_port}"
    for loader in _drosophila, _liver, _mocap:
        monkeypatch.setattr(loader, "BASE_URL", running_server.url)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("SKHMOGP_DATA", str(tmp_path))
    return running_server
