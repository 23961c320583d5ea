"""A countdown ends in the file, and says only what the receiver knows."""

import re
import time

from reading.files import document, noise, write, write_zim
from reading.scene import Scene, require

PARTS = "".join(f"<h2 id=part-{number} style='margin-bottom: 100vh'>Part {number}</h2>" for number in range(9))
MANUAL = {
    "index.html": document("Contents", "<a href='manual.html#part-5'>Part 5</a>"),
    "manual.html": document("The manual", PARTS),
}
PROMISE = "Number(document.querySelector('main').dataset.seconds)"


def count_down_to_manual(scene: Scene) -> None:
    # The filler makes the cycle last about two seconds.
    scene.server_flags["--rate"] = "128kbps"
    write(scene.site, {"filler.bin": noise(16_000)})
    scene.broadcast(MANUAL, held=["manual.html"])
    scene.visit("/", "Contents")
    scene.follow("//a")
    scene.sees("Coming in")


def anchor(scene: Scene) -> None:
    """A link with a fragment opens by itself at its anchor, and Back leads to the link."""
    count_down_to_manual(scene)
    scene.wait_until("the countdown has status 503", lambda: scene.http_status() == 503)
    scene.look("countdown")
    history_length = scene.value("history.length")
    scene.release()
    scene.sees("The manual")
    scene.wait_for_value("Math.abs(document.getElementById('part-5').getBoundingClientRect().top) < 5", True)
    scene.wait_for_value("history.length", history_length)
    scene.value("history.back()")
    scene.sees("Contents")


def anchor_without_scripts(scene: Scene) -> None:
    """A link with a fragment opens by itself with no JavaScript too."""
    scene.browser.allow_scripts(False)
    count_down_to_manual(scene)
    scene.release()
    scene.sees("The manual")


def missed_airings(scene: Scene) -> None:
    """While every airing is lost, the promise grows, and no timer claims that the file has come."""
    count_down_to_manual(scene)
    began = time.monotonic()
    scene.wait_until("the countdown carries its promise", lambda: scene.value(PROMISE))
    first_promise = scene.value(PROMISE)

    def tells_of_missed_airings() -> bool:
        text = scene.browser.text()
        require("no claim that the file has come", not re.search("has begun|It is here", text), text)
        # Ten seconds outlast a refresh and the hold that follows it.
        has_watched_enough = time.monotonic() - began > 10
        has_grown = (scene.value(PROMISE) or 0) > first_promise
        return has_watched_enough and has_grown and bool(re.search(r"has been on air [\d,]+ times", text))

    scene.wait_until(f"it tells of missed airings, and promises more than {first_promise} s", tells_of_missed_airings, 40)
    scene.look("countdown-missed")
    scene.release()
    scene.sees("The manual")


def saved_file(scene: Scene) -> None:
    """A countdown to a file that the browser saves says so once it has come, and saves it once."""
    scene.broadcast({"index.html": document("Forms", "<a href=forms.zip>All forms</a>"), "forms.zip": noise(3000)}, held=["forms.zip"])
    scene.visit("/", "Forms")
    scene.follow("//a")
    scene.sees("Coming in")
    scene.release()
    scene.wait_for_download("forms.zip")
    scene.sees("It is here")
    scene.look("countdown-saved")
    scene.stays("the file is saved once", lambda: len(list(scene.browser.downloads.glob("forms*.zip"))) == 1, 3)


def zim_root(scene: Scene) -> None:
    """A ZIM's root counts down once, though its redirect, its main page and the style sheet come one after another."""
    write_zim(scene.folder / "book.zim")
    scene.sources = ["--pages", scene.folder / "book.zim"]
    scene.broadcast({}, held=scene.pages_by_file(scene.sources))
    scene.visit("/", "Coming in")
    address = scene.value("location.href")
    scene.hold(["style.css"])
    scene.receive(["Home"])
    scene.stays("no second countdown at another address", lambda: scene.value("location.href") in (address, None), 4)
    scene.release()
    scene.sees("The encyclopedia")


def mistyped_address(scene: Scene) -> None:
    """A mistyped address gets 404 at once, though the site's own page for that has not arrived."""
    scene.broadcast({**MANUAL, "404.html": document("Our own apology")}, held=["404.html"])
    scene.open("/manuel.html")
    require("status 404, and no promise", scene.http_status() == 404 and "Coming in" not in scene.browser.text(), scene.describe_tab())
    scene.look("mistyped")
    scene.release()
    scene.reload_until("/manuel.html", "the site's own page, once it is here", lambda: "Our own apology" in scene.browser.text())
    require("status 404 with the site's own page", scene.http_status() == 404)


IN_BOTH_BROWSERS = [anchor, anchor_without_scripts, missed_airings, saved_file]
IN_CHROMIUM = [zim_root, mistyped_address]
