"""Headless Chromium, driven through chromedriver, and pictures for it to show."""

import atexit
import base64
import json
import os
import random
import struct
import urllib.error
import urllib.request
import zlib
from pathlib import Path
from typing import Any

import rig

DRIVER = "http://127.0.0.1:9515/session"


def noise_picture(side: int, rng: random.Random) -> bytes:
    """A PNG of about side * side bytes."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    head = struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
    rows = b"".join(b"\0" + rng.randbytes(side) for _ in range(side))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", head) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


class Browser:
    """Opening an address does not wait for its page."""

    def __init__(self, work: Path) -> None:
        rig.Program(["chromedriver", "--port=9515"], "started successfully", env={**os.environ, "HOME": str(work)})
        flags = ["--headless", "--disable-gpu", "--no-proxy-server", f"--user-data-dir={work}/profile"]
        flags += ["--no-sandbox"] * (os.geteuid() == 0)
        wanted = {"pageLoadStrategy": "none", "goog:chromeOptions": {"args": flags}}
        self.session = ""
        self.session = "/" + self.call("", {"capabilities": {"alwaysMatch": wanted}})["sessionId"]
        atexit.register(lambda: rig.HTTP.open(urllib.request.Request(DRIVER + self.session, method="DELETE")))

    def call(self, path: str, body: object = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        with rig.HTTP.open(urllib.request.Request(DRIVER + self.session + path, data), timeout=120) as reply:
            return json.load(reply)["value"]

    def devtools(self, command: str, **parameters: object) -> Any:
        return self.call("/goog/cdp/execute", {"cmd": command, "params": parameters})

    def open(self, url: str) -> None:
        self.call("/url", {"url": url})

    def new_tab(self) -> str:
        """Switches to a new tab, and gives the last one."""
        last: str = self.call("/window")
        self.switch_to(self.call("/window/new", {"type": "window"})["handle"])
        return last

    def switch_to(self, tab: str) -> None:
        self.call("/window", {"handle": tab})

    def value(self, expression: str) -> Any:
        """None while the page is being replaced."""
        try:
            answer = self.devtools("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
            return answer["result"].get("value")
        except urllib.error.HTTPError:
            return None

    def text(self) -> str:
        return str(self.value("document.body?.innerText") or "")

    def shows(self, words: str, seconds: float = 30) -> bool:
        return bool(rig.until(lambda: words in self.text(), seconds, 0.02))

    def set_width(self, width: int) -> None:
        self.devtools("Emulation.setDeviceMetricsOverride", width=width, height=740, deviceScaleFactor=1, mobile=width < 600)

    def save_picture(self, folder: Path | None, name: str) -> None:
        if folder:
            (folder / f"{name}.png").write_bytes(base64.b64decode(self.devtools("Page.captureScreenshot")["data"]))
