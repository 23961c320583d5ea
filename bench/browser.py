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
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import rig

DRIVER = "http://127.0.0.1:9515/session"
ALT_KEY = "\ue00a"


def noise_picture(side: int, rng: random.Random) -> bytes:
    """A PNG of about side * side bytes."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    head = struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
    rows = b"".join(b"\0" + rng.randbytes(side) for _ in range(side))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", head) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


class AnyBrowser(ABC):
    """What a check can do in both Chromium and Firefox. Opening an address does not wait for its page."""

    downloads: Path

    @abstractmethod
    def open(self, url: str) -> None: ...

    @abstractmethod
    def value(self, expression: str) -> Any:
        """The value of a JavaScript expression or promise; None if it throws, or while the page is being replaced."""

    @abstractmethod
    def click(self, xpath: str) -> None: ...

    @abstractmethod
    def save_link(self, xpath: str) -> None:
        """Clicks with Alt held down, which saves a link's target."""

    @abstractmethod
    def pause_download(self) -> bool:
        """Presses Pause on the newest download. False if the browser does not offer that."""

    @abstractmethod
    def resume_download(self) -> bool:
        """Presses Resume on the newest download. False if the browser does not offer that."""

    @abstractmethod
    def new_tab(self) -> str:
        """Switches to a new tab, and gives the last one."""

    @abstractmethod
    def switch_to(self, tab: str) -> None: ...

    @abstractmethod
    def allow_scripts(self, allowed: bool) -> None: ...

    @abstractmethod
    def start_afresh(self) -> None:
        """Leaves one empty tab, with scripts allowed."""

    @abstractmethod
    def save_picture(self, folder: Path | None, name: str) -> None: ...

    @abstractmethod
    def quit(self) -> None: ...

    def text(self) -> str:
        return str(self.value("document.body?.innerText") or "")

    def shows(self, words: str, seconds: float = 30) -> bool:
        return bool(rig.until(lambda: words in self.text(), seconds, 0.02))


class Browser(AnyBrowser):
    """Chromium. A command that gets no answer within `patience_seconds` raises TimeoutError."""

    def __init__(self, work: Path, patience_seconds: float = 120) -> None:
        self.driver = rig.Program(["chromedriver", "--port=9515"], "started successfully", env={**os.environ, "HOME": str(work)})
        self.downloads = work / "downloads"
        flags = ["--headless", "--disable-gpu", "--no-proxy-server", f"--user-data-dir={work}/profile"]
        flags += ["--no-sandbox"] * (os.geteuid() == 0)
        preferences = {
            "download.default_directory": str(self.downloads),
            # Over plain HTTP, from any server but localhost, Chromium would have the reader confirm each download.
            "profile.default_content_setting_values.mixed_script": 1,
        }
        wanted = {"pageLoadStrategy": "none", "goog:chromeOptions": {"args": flags, "prefs": preferences}}
        self.session = ""
        self.patience_seconds = 120.0
        self.session = "/" + self.call("", {"capabilities": {"alwaysMatch": wanted}})["sessionId"]
        self.patience_seconds = patience_seconds
        atexit.register(self.quit)

    def quit(self) -> None:
        atexit.unregister(self.quit)
        try:
            self.call("", method="DELETE")
        finally:
            self.driver.stop()

    def call(self, path: str, body: object = None, method: str | None = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(DRIVER + self.session + path, data, method=method)
        with rig.HTTP.open(request, timeout=self.patience_seconds) as reply:
            return json.load(reply)["value"]

    def devtools(self, command: str, **parameters: object) -> Any:
        return self.call("/goog/cdp/execute", {"cmd": command, "params": parameters})

    def open(self, url: str) -> None:
        self.call("/url", {"url": url})

    def element(self, xpath: str) -> dict[str, str]:
        """The driver's reference to the first element that matches."""
        reference: dict[str, str] = self.call("/element", {"using": "xpath", "value": xpath})
        return reference

    def click(self, xpath: str) -> None:
        [element_id] = self.element(xpath).values()
        self.call(f"/element/{element_id}/click", {})

    def type_into(self, xpath: str, keys: str) -> None:
        [element_id] = self.element(xpath).values()
        self.call(f"/element/{element_id}/value", {"text": keys})

    def save_link(self, xpath: str) -> None:
        self.call("/actions", {"actions": [{"type": "key", "id": "keys", "actions": [{"type": "keyDown", "value": ALT_KEY}]}]})
        move = {"type": "pointerMove", "origin": self.element(xpath), "x": 0, "y": 0}
        press = [move, {"type": "pointerDown", "button": 0}, {"type": "pointerUp", "button": 0}]
        self.call("/actions", {"actions": [{"type": "pointer", "id": "mouse", "actions": press}]})
        self.call("/actions", method="DELETE")

    def pause_download(self) -> bool:
        self.open("chrome://downloads")
        return self.press_on_download("Pause")

    def resume_download(self) -> bool:
        return self.press_on_download("Resume")

    def press_on_download(self, label: str) -> bool:
        newest = "document.querySelector('downloads-manager').shadowRoot.querySelector('downloads-item')"
        button = f"{newest}.shadowRoot.querySelector('#pause-or-resume')"
        is_offered = bool(rig.until(lambda: self.value(f"{button}.textContent.trim()") == label, 15))
        if is_offered:
            self.value(f"{button}.click()")
        return is_offered

    def new_tab(self) -> str:
        last: str = self.call("/window")
        self.switch_to(self.call("/window/new", {"type": "window"})["handle"])
        return last

    def switch_to(self, tab: str) -> None:
        self.call("/window", {"handle": tab})

    def close_tab(self) -> None:
        self.call("/window", method="DELETE")

    def start_afresh(self) -> None:
        old_tabs = self.call("/window/handles")
        fresh_tab = self.call("/window/new", {"type": "window"})["handle"]
        for tab in old_tabs:
            self.switch_to(tab)
            self.close_tab()
        self.switch_to(fresh_tab)
        self.devtools("Network.clearBrowserCookies")

    def allow_scripts(self, allowed: bool) -> None:
        self.devtools("Emulation.setScriptExecutionDisabled", value=not allowed)

    def value(self, expression: str) -> Any:
        try:
            answer = self.devtools("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
            return None if "exceptionDetails" in answer else answer["result"].get("value")
        except urllib.error.HTTPError:
            return None

    def console_errors(self) -> list[str]:
        """Those since the last call. They say why a file could not be loaded."""
        return [entry["message"] for entry in self.call("/se/log", {"type": "browser"})]

    def set_width(self, width: int) -> None:
        self.devtools("Emulation.setDeviceMetricsOverride", width=width, height=740, deviceScaleFactor=1, mobile=width < 600)

    def save_picture(self, folder: Path | None, name: str) -> None:
        if folder:
            (folder / f"{name}.png").write_bytes(base64.b64decode(self.devtools("Page.captureScreenshot")["data"]))
