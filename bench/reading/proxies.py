"""A hotspot puts the receiver below a path of its own nginx."""

import re

from reading.files import document, write, write_zim
from reading.rows import ASKED, press, wait_for_row
from reading.scene import Scene, require

TARGETS = "[...document.querySelectorAll('a[href], form')].map(element => element.href ?? element.action)"
OWN_PAGES = ["/", "/.bdisk", "/.bdisk/search?q=water", "/.bdisk/new", "/.bdisk/files/", "/.bdisk/files/notices/", ASKED, "/notices", "/mistyped"]


def air_library(scene: Scene) -> None:
    write_zim(scene.folder / "book.zim")
    write(scene.site, {"trip.html": document("The trip"), "fair.html": document("The fair")})
    scene.sources = [f"--mount=/wiki={scene.folder / 'book.zim'}", f"--mount=/notices={scene.site}"]
    scene.broadcast({}, held=["notices/trip.html"])


def stays_below(scene: Scene, base: str) -> None:
    scene.wait_until("the page has links", lambda: scene.value(TARGETS))
    outside = [url for url in [scene.value("location.href"), *scene.value(TARGETS)] if not url.startswith(base + "/")]
    require(f"all stays below {base}", not outside, f"{outside} at {scene.value('location.href')}")


def below_a_prefix(scene: Scene) -> None:
    """Links, redirects, forms, buttons and the countdown all follow X-Forwarded-Prefix."""
    scene.put_behind_nginx("/library/", "/library")
    air_library(scene)
    for path in [*OWN_PAGES, "/wiki", "/wiki/", "/wiki/H2O"]:
        scene.open(path)
        stays_below(scene, scene.base)
    scene.open("/.bdisk/")
    scene.replace_page(lambda: scene.chromium.type_into("//input[@name='q']", "trip\n"))
    press(scene, "The trip", "Get this for me")
    stays_below(scene, scene.base)
    press(scene, "The trip", "Remove")
    stays_below(scene, scene.base)
    wait_for_row(scene, "/.bdisk/search?q=trip", "The trip")
    scene.follow("//a[.='The trip']")
    scene.sees("Coming in")
    stays_below(scene, scene.base)
    scene.release()
    scene.wait_for_value("document.title", "The trip")
    requested = re.findall(r'"(?:GET|HEAD|POST) (\S+)', (scene.folder / "nginx/access.log").read_text())
    outside = [path for path in requested if not path.startswith("/library/") and path != "/favicon.ico"]
    require("the browser asks for nothing outside the prefix", requested and not outside, outside)


def prefix_that_is_no_path(scene: Scene) -> None:
    """A prefix that names a host is ignored."""
    scene.put_behind_nginx("/", "//localhost:9/library")
    air_library(scene)
    for path in [*OWN_PAGES, "/wiki/"]:
        scene.open(path)
        stays_below(scene, scene.base)
        require("no link has the prefix", not any("library" in url for url in scene.value(TARGETS)), scene.value(TARGETS))


IN_CHROMIUM = [below_a_prefix, prefix_that_is_no_path]
