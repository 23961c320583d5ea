"""One run of one case: a site, a server, a receiver, the link between those two, and a browser."""

import itertools
import json
import os
import shutil
import subprocess
import time
import urllib.parse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import nginx
import rig
from browser import AnyBrowser, Browser
from relay import Relay

from reading import files
from reading.files import Files

# How long anything may take that should happen at once. Only a failing case waits so long.
PATIENCE_SECONDS = 20
UDP_PORT = 7468
# Each scene is a new origin to the browser, so nothing is cached. The gaps leave room for nginx and side ports.
PORTS = itertools.count(20000, 20)
NO_CACHE = ["--cache-size", "0"]
# Browsers send their Sec-Fetch headers to the first, and not to the second.
HOSTS = {"loopback": "127.0.0.1", "lan": "192.168.66.1"}


class Failure(Exception):
    """What a case expected did not happen."""


def require(label: str, holds: object, evidence: object = "") -> None:
    if not holds:
        raise Failure(f"expected: {label}\n{evidence}".strip())


def add_lan_address() -> None:
    """Call it after `rig.begin`, so that the address is only in the script's own namespace."""
    rig.HERE.shell(f"ip addr add {HOSTS['lan']}/24 dev lo")


class Scene:
    def __init__(self, folder: Path, browser: AnyBrowser, host: str, screenshots: Path | None) -> None:
        self.folder = folder
        self.browser = browser
        self.host = host
        self.screenshots = screenshots
        self.site = folder / "site"
        self.site.mkdir(parents=True)
        self.port = next(PORTS)
        # Where the browser finds the site.
        self.base = f"http://{host}:{self.port}"
        self.sources: list[str | Path] = ["--pages", self.site]
        # A case may change these before it starts the broadcast.
        self.server_flags = {"--page-size": str(files.PAGE_SIZE), "--rate": "1Mbps", "--schedule": "flat"}
        self.relay = Relay(UDP_PORT)
        self.programs: list[rig.Program] = []

    @property
    def chromium(self) -> Browser:
        assert isinstance(self.browser, Browser), "this case runs only in Chromium"
        return self.browser

    def close(self) -> None:
        for program in reversed(self.programs):
            program.stop()
        self.relay.close()

    # The broadcast

    def broadcast(self, site: Files, held: Iterable[str] = (), client_flags: Iterable[str] = ()) -> None:
        """Airs a site, and waits until the receiver knows it. With no flags, it also waits for every file that is not held back."""
        held, client_flags = list(held), list(client_flags)
        files.write(self.site, site)
        self.hold(held)
        self.start_client(*client_flags)
        self.start_server()
        self.wait_until("the receiver has the directory", lambda: rig.status()["files"])
        self.wait_until("the receiver has the catalogue", lambda: json.loads(self.get("/.bdisk/search.json"))["complete"])
        if not client_flags:
            self.receive(name for name in site if name not in held)

    def server_command(self, sources: list[str | Path]) -> list[str | Path]:
        return ["bdserve", *sources, *(f"{flag}={value}" for flag, value in self.server_flags.items())]

    def start(self, ready: str, *command: object) -> rig.Program:
        program = rig.Program(command)
        self.programs.append(program)
        rig.until(lambda: ready in program.log() or program.has_ended(), PATIENCE_SECONDS, 0.01)
        require(f"{command[0]} starts", ready in program.log(), program.log())
        return program

    def start_server(self) -> None:
        addresses = ["--group", self.relay.address, "--metrics", "0.0.0.0:9470"]
        self.start("sending to", *self.server_command(self.sources), "--state-dir", self.folder / "server", *addresses)

    def start_client(self, *flags: str) -> None:
        addresses = ["--group", f"127.0.0.1:{UDP_PORT}", "--listen", f"0.0.0.0:{self.port}"]
        self.client = self.start("metrics at", "bdclient", "--state-dir", self.folder / "client", *addresses, *flags)

    def restart_client(self, *flags: str) -> None:
        self.client.stop()
        self.start_client(*flags)

    def plan(self, sources: list[str | Path]) -> Any:
        command = [*self.server_command(sources), "--state-dir", self.folder / "unused", "--plan", "--json"]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)

    def pages_by_file(self, sources: list[str | Path]) -> dict[str, list[str]]:
        """The ids of the pages that carry each file."""
        pages: dict[str, list[str]] = {}
        for page in self.plan(sources)["pages"]:
            pages.setdefault(page["example"], []).append(page["id"])
        return pages

    def hold(self, names: list[str], sources: list[str | Path] | None = None) -> None:
        """From now on these files, and no others, are lost each time they air."""
        pages = self.pages_by_file(sources or self.sources) if names else {}
        self.relay.drop_pages([page for name in names for page in pages[name]])

    def release(self) -> None:
        self.hold([])

    def update(self, changes: Files, held: Iterable[str] = ()) -> None:
        """Changes files all at once, and waits for the new directory. `held` names files whose new version is held back."""
        version = rig.status()["directory_version"]
        draft = self.folder / "draft"
        shutil.copytree(self.site, draft)
        files.write(draft, changes)
        self.hold(list(held), ["--pages", draft])
        for name in changes:
            os.renames(draft / name, self.site / name)
        shutil.rmtree(draft, ignore_errors=True)
        self.wait_until("the receiver has the new directory", lambda: rig.status()["directory_version"] != version)

    def wait_for_cycles(self, count: int) -> None:
        """Waits until every file has been on air so many times more."""

        def sent_bytes() -> float:
            return float(rig.metric('bdserve_sent_bytes_total{kind="page"', 9470))

        status = rig.status(9470)
        goal = sent_bytes() + count * status["longest_period_seconds"] * status["rate_bits_per_second"] / 8
        self.wait_until(f"{count} cycles go by", lambda: sent_bytes() >= goal)

    def cut_signal(self) -> None:
        self.relay.is_cut = True
        self.wait_until("the receiver notices that the signal is lost", lambda: not rig.status()["signal"])

    def put_behind_nginx(self, location: str = "/", prefix_header: str = "") -> None:
        """From now on the browser reaches the receiver at this location of a proxy, which repairs no redirects."""
        directives = f"""location {location} {{
            proxy_pass http://127.0.0.1:{self.port}/; proxy_redirect off; proxy_buffering off; proxy_read_timeout 1h;
            proxy_set_header Host $http_host;
            proxy_set_header X-Forwarded-For $remote_addr;
            proxy_set_header X-Forwarded-Prefix '{prefix_header}';
        }} root {self.folder}/nginx/empty;"""
        self.programs.append(nginx.start(self.folder / "nginx", self.port + 10, directives))
        self.base = f"http://{self.host}:{self.port + 10}{location.rstrip('/')}"

    # The receiver, as a program sees it

    def get(self, path: str) -> bytes:
        with rig.HTTP.open(f"http://127.0.0.1:{self.port}{path}", timeout=PATIENCE_SECONDS) as response:
            return bytes(response.read())

    def receive(self, names: Iterable[str]) -> None:
        for name in names:
            self.get("/" + urllib.parse.quote(name))

    def wait_for_requests(self, count: int) -> None:
        self.wait_until(f"{count} requests wait at the receiver", lambda: rig.status()["waiting_requests"] >= count)

    # The browser

    def wait_until(self, label: str, holds: Callable[[], object], seconds: float = PATIENCE_SECONDS) -> None:
        if not rig.until(holds, seconds):
            raise Failure(f"expected within {seconds} s: {label}\n{self.describe_tab()}")

    def stays(self, label: str, holds: Callable[[], object], seconds: float) -> None:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            if not holds():
                raise Failure(f"expected all through {seconds} s: {label}\n{self.describe_tab()}")
            time.sleep(0.1)

    def describe_tab(self) -> str:
        return f"the tab is at {self.value('location.href')}, and says {self.browser.text()[:600]!r}"

    def value(self, expression: str) -> Any:
        return self.browser.value(expression)

    def run(self, expression: str) -> None:
        """Evaluates JavaScript for its effect, and does not wait for any promise that it gives."""
        require(f"the page runs {expression}", self.value(f"(({expression}), true)"), self.describe_tab())

    def wait_for_value(self, expression: str, expected: object) -> None:
        if not rig.until(lambda: self.value(expression) == expected, PATIENCE_SECONDS):
            raise Failure(f"expected {expected!r}, but got {self.value(expression)!r} from {expression}\n{self.describe_tab()}")

    def replace_page(self, action: Callable[[], object]) -> None:
        """Does something that leads to another document, and waits until that has been parsed."""
        self.value("document.documentElement.dataset.isLeft = 'yes'")
        action()
        is_new = "!document.documentElement.dataset.isLeft && document.readyState != 'loading'"
        self.wait_until("the browser gets a page", lambda: self.value(is_new))

    def open(self, path: str) -> None:
        self.replace_page(lambda: self.browser.open(self.base + path))

    def follow(self, xpath: str) -> None:
        self.replace_page(lambda: self.browser.click(xpath))

    def visit(self, path: str, words: str) -> None:
        self.open(path)
        self.sees(words)

    def sees(self, words: str) -> None:
        self.wait_until(f"the page says {words!r}", lambda: words in self.browser.text())

    def reload_until(self, path: str, label: str, holds: Callable[[], object]) -> None:
        def holds_after_reload() -> object:
            self.open(path)
            return holds()

        self.wait_until(label, holds_after_reload)

    def http_status(self) -> Any:
        return self.value("performance.getEntriesByType('navigation')[0].responseStatus")

    def wait_for_download(self, name: str) -> None:
        saved, original = self.browser.downloads / name, (self.site / name).read_bytes()
        self.wait_until(f"the browser saves all of {name}", lambda: saved.exists() and saved.read_bytes() == original)

    def look(self, name: str) -> None:
        """Checks that one of the receiver's own pages fits a phone, and saves a picture of it."""
        if isinstance(self.browser, Browser):
            self.browser.save_picture(self.screenshots, name)
            self.wait_until(f"{name} fits the screen", lambda: self.value("document.documentElement.scrollWidth <= 375"))
