"""Headless Firefox, driven through PyPI's marionette_driver."""

import atexit
import importlib
import json
import os
import sys
from pathlib import Path
from typing import Any

import rig
from browser import ALT_KEY, AnyBrowser

try:
    marionette_driver = importlib.import_module("marionette_driver")
except ImportError:
    sys.exit("this needs marionette_driver: pip install marionette_driver")

# Does what the Pause or the Resume button of the newest download does, if Firefox would show that button.
PRESS_ON_DOWNLOAD = """
    const [label] = arguments;
    const { Downloads } = ChromeUtils.importESModule("resource://gre/modules/Downloads.sys.mjs");
    return Downloads.getList(Downloads.ALL).then(list => list.getAll()).then(all => {
        const newest = all.at(-1);
        if (!newest?.hasPartialData || label != (newest.stopped ? "Resume" : "Pause")) return false;
        (newest.stopped ? newest.start() : newest.cancel()).catch(() => {});
        return true;
    });"""


class Firefox(AnyBrowser):
    def __init__(self, work: Path) -> None:
        self.downloads = work / "downloads"
        preferences = {
            "browser.download.folderList": 2,  # This means the folder in browser.download.dir.
            "browser.download.dir": str(self.downloads),
            "browser.download.alwaysOpenPanel": False,
            "browser.altClickSave": True,
            "network.proxy.type": 0,
            # A namespace with only a loopback interface would count as offline.
            "network.manage-offline-status": False,
        }
        profile = work / "profile"
        profile.mkdir(parents=True)
        self.downloads.mkdir()
        (profile / "user.js").write_text("".join(f'user_pref("{name}", {json.dumps(value)});\n' for name, value in preferences.items()))
        command = ["firefox-esr", "--headless", "--marionette", "--remote-allow-system-access", "--no-remote", "--profile", profile]
        self.program = rig.Program(command, "Listening on port", env={**os.environ, "HOME": str(work)})
        self.remote = marionette_driver.marionette.Marionette("127.0.0.1", port=2828)
        self.remote.start_session({"pageLoadStrategy": "none"})
        atexit.register(self.quit)

    def quit(self) -> None:
        atexit.unregister(self.quit)
        self.remote.client.close()
        self.program.stop()

    def open(self, url: str) -> None:
        self.remote.navigate(url)

    def value(self, expression: str) -> Any:
        try:
            return self.remote.execute_script(f"return {expression}", sandbox=None)
        except marionette_driver.errors.MarionetteException:
            return None

    def click(self, xpath: str) -> None:
        self.remote.find_element("xpath", xpath).click()

    def save_link(self, xpath: str) -> None:
        self.remote.actions.sequence("key", "keys").key_down(ALT_KEY).perform()
        self.remote.actions.sequence("pointer", "mouse").click(self.remote.find_element("xpath", xpath)).perform()
        self.remote.actions.release()

    def pause_download(self) -> bool:
        return self.press_on_download("Pause")

    def resume_download(self) -> bool:
        return self.press_on_download("Resume")

    def press_on_download(self, label: str) -> bool:
        with self.remote.using_context("chrome"):
            return bool(rig.until(lambda: self.remote.execute_script(PRESS_ON_DOWNLOAD, [label]), 15))

    def new_tab(self) -> str:
        last: str = self.remote.current_window_handle
        self.switch_to(self.remote.open(type="tab", focus=True)["handle"])
        return last

    def switch_to(self, tab: str) -> None:
        self.remote.switch_to_window(tab)

    def start_afresh(self) -> None:
        self.allow_scripts(True)
        old_tabs = self.remote.window_handles
        fresh_tab = self.remote.open(type="tab", focus=True)["handle"]
        for tab in old_tabs:
            self.switch_to(tab)
            self.remote.close()
        self.switch_to(fresh_tab)

    def allow_scripts(self, allowed: bool) -> None:
        self.remote.set_pref("javascript.enabled", allowed)

    def save_picture(self, folder: Path | None, name: str) -> None:
        if folder:
            (folder / f"{name}.png").write_bytes(self.remote.screenshot(format="binary", full=False))
