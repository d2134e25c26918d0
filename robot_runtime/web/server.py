"""Serves the page and its stream of events, on loopback alone. No request ever names a file."""

import contextlib
import re
import socketserver
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from robot_runtime.errors import InputError
from robot_runtime.web.link import Link, Robot
from robot_runtime.web.pages import as_json, build_page
from robot_runtime.web.telemetry_cache import Cursor

USUAL_PORT = 8765
TICK_SECONDS = 0.08
STATUS_SECONDS = 0.4
MOST_STREAMS = 32
BODY = "<header><h1>robot-runtime</h1><nav></nav></header><main></main><aside></aside>"
# Any port, since an SSH tunnel may have another. A foreign site cannot have these host names.
OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)


@contextlib.contextmanager
def serving(
    robots: Sequence[Robot], port: int | None, tell: Callable[[str], None]
) -> Iterator[str]:
    """Gives the page's address. With no `port`, the usual one, or any other if that is taken."""
    with contextlib.ExitStack() as stack:
        with contextlib.ExitStack() as unstarted:
            links = []
            for robot in robots:
                links.append(Link(robot, tell))
                unstarted.callback(links[-1].close)
            server = stack.enter_context(_bound(links, port))
            unstarted.pop_all()
        for link in links:
            thread = threading.Thread(target=link.run, args=[server.stopping], daemon=True)
            thread.start()
            stack.callback(thread.join, 2.0)
        stack.callback(server.stopping.set)
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        stack.callback(server.shutdown)
        yield f"http://127.0.0.1:{server.server_address[1]}/"


def _bound(links: list[Link], port: int | None) -> "_Server":
    try:
        return _Server(links, USUAL_PORT if port is None else port)
    except OSError as error:
        if port is None:
            return _bound(links, 0)
        raise InputError(
            f"cannot serve on port {port}: {error.strerror}. Choose another --port, or give none."
        ) from error


class _Server(socketserver.ThreadingTCPServer):
    """The HTTP server, with the page and the robots' links."""

    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # where it would let two servers share a port
    request_queue_size = 64

    def __init__(self, links: list[Link], port: int) -> None:
        self.links, self.stopping = links, threading.Event()
        self.page = build_page("monitor", "robot-runtime", BODY, live=True)
        self.streams = threading.Semaphore(MOST_STREAMS)
        super().__init__(("127.0.0.1", port), _Handler)


class _Handler(BaseHTTPRequestHandler):
    """Answers one request."""

    server: _Server
    timeout = 10  # for a request to arrive, and for a page to take what it is sent
    server_version, sys_version = "robot-runtime", ""
    error_content_type, error_message_format = "text/plain; charset=utf-8", "%(explain)s\n"

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # the page has gone
            super().handle()

    def log_message(self, format: str, *arguments: Any) -> None:
        pass

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if not self._is_own(path):
            hint = f"Open http://127.0.0.1:{self.server.server_address[1]}/ itself."
            self.send_error(HTTPStatus.FORBIDDEN, explain=hint)
        elif path in ("/", "/index.html"):
            content = self.server.page.html.encode()
            self._begin("text/html; charset=utf-8", len(content))
            self.wfile.write(content)
        elif path != "/events":
            self.send_error(HTTPStatus.NOT_FOUND)
        elif self.server.streams.acquire(blocking=False):
            try:
                self._stream(query)
            finally:
                self.server.streams.release()
        else:
            self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, explain="Too many pages. Close some.")

    def end_headers(self) -> None:
        policy = f"{self.server.page.policy}; frame-ancestors 'none'"
        self.send_header("Content-Security-Policy", policy)
        self.send_header("Cross-Origin-Resource-Policy", "same-origin")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Referrer-Policy", "no-referrer")
        self.send_header("Cache-Control", "no-store")
        super().end_headers()

    def _is_own(self, path: str) -> bool:
        """Other sites can make a browser ask, by their own name for loopback or by ours."""
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or not OWN_HOST.fullmatch(hosts[0]):
            return False
        if any(origin != f"http://{hosts[0]}" for origin in self.headers.get_all("Origin", [])):
            return False
        linked = path != "/events" and self.headers.get("Sec-Fetch-Dest") == "document"
        return linked or self.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")

    def _begin(self, kind: str, length: int | None = None) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        if length is not None:
            self.send_header("Content-Length", str(length))
        self.end_headers()

    def _stream(self, query: str) -> None:
        links = self.server.links
        self._begin("text/event-stream")
        with contextlib.ExitStack() as stack:
            for index, link in enumerate(links):
                pictures = ["preview"] * (query == f"camera={index}")
                stack.enter_context(link.requesting(["sightings", "changes", *pictures]))
            for message in _messages(links, self.server.stopping):
                self.wfile.write(f"data: {message}\n\n".encode())


def _messages(links: list[Link], stopping: threading.Event) -> Iterator[str]:
    """First the robots and all that is known of them, and then what changes."""
    robots = [{"name": link.robot.name, "address": link.robot.address} for link in links]
    opening, status_due = f'"robots":{as_json(robots)},', 0.0
    cursors: list[Cursor] = [{} for _ in links]
    while not stopping.is_set():
        news = [
            (index, *each)
            for index, link in enumerate(links)
            for each in link.cache.news(cursors[index])
        ]
        if news or time.monotonic() >= status_due:
            status_due = time.monotonic() + STATUS_SECONDS
            for index, link in enumerate(links):
                news.append((index, "status", True, [as_json(link.cache.status())]))
            parts = (
                f'[{index},"{channel}",{int(anew)},[{",".join(items)}]]'
                for index, channel, anew, items in news
            )
            yield f'{{{opening}"news":[{",".join(parts)}]}}'
            opening = ""
        stopping.wait(TICK_SECONDS)
