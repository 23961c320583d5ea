"""The details of the readers' pages and of the server's status page."""

import re

from reading.files import document, noise, write_zim
from reading.rows import ASKED, ask_for, rows, wait_for_row
from reading.scene import Scene, require

LESSONS = {"index.html": document("Lessons"), "science/Bees.html": document("Bees"), "science/maps.html": document("Maps")}
TOO_SMALL = """[...document.querySelectorAll('button, nav a')]
    .filter(target => target.checkVisibility() && target.getBoundingClientRect().height < 44).map(target => target.innerText)"""


def arabic_rows(scene: Scene) -> None:
    """A size stays beside its unit when it follows a path that is written from right to left."""
    scene.broadcast({**LESSONS, "دروس/الماء": document("دورة الماء")})
    wait_for_row(scene, "/.bdisk/search?q=الماء", "دورة الماء")
    scene.look("search-arabic")
    details = "[...document.querySelectorAll('li small bdi')]"
    scene.wait_for_value(f"{details}.map(detail => detail.innerText.trim())", ["/دروس/الماء", "4.1 kB"])
    path, size = scene.value(f"{details}.map(detail => detail.getBoundingClientRect().toJSON())")
    require("all of the size is to the right of the path", path["right"] <= size["left"], (path, size))


def share_within_room(scene: Scene) -> None:
    """What a reader keeps does not make the share that is here larger than the room for it."""
    scene.server_flags["--rate"] = "4Mbps"
    scene.broadcast({**LESSONS, "film.bin": noise(60_000), "rest.bin": noise(140_000)}, client_flags=["--cache-size", "10kB"])
    ask_for(scene, "film.bin")
    wait_for_row(scene, ASKED, "film.bin", "Has arrived")
    scene.visit("/.bdisk/", "% is here")
    scene.look("home-share")
    text = scene.browser.text()
    [here] = re.findall(r"(\d+)% is here", text)
    rooms = re.findall(r"room[^.%]*?(\d+)%", text)
    require("the film counts as here", int(here) >= 25, text)
    require("no more is here than there is room for", all(int(here) <= int(room) for room in rooms), text)


def missing_folder(scene: Scene) -> None:
    """The list of a folder that does not exist has status 404."""
    scene.broadcast(LESSONS)
    scene.visit("/.bdisk/files/science/", "maps.html")
    require("status 200 for a folder", scene.http_status() == 200)
    scene.open("/.bdisk/files/sceince/")
    require("status 404 for a missing folder", scene.http_status() == 404, scene.describe_tab())
    scene.look("missing-folder")


def zim_metadata(scene: Scene) -> None:
    """An old ZIM's metadata is not listed among its files."""
    write_zim(scene.folder / "book.zim", namespace="A")
    scene.sources = [f"--mount=/wiki={scene.folder / 'book.zim'}"]
    scene.broadcast({})
    wait_for_row(scene, "/.bdisk/files/wiki/", "A/")
    require("no folder M/", all(row.title != "M/" for row in rows(scene)), scene.describe_tab())
    scene.look("files-zim")


def room_for_a_thumb(scene: Scene) -> None:
    """Buttons and the menu's links are at least 44 pixels high."""
    scene.broadcast(LESSONS, held=["science/Bees.html"])
    ask_for(scene, "Bees")
    for path in [ASKED, "/.bdisk/", "/.bdisk/search?q=science", "/.bdisk/files/science/", "/mistyped", "/science/Bees.html"]:
        scene.open(path)
        scene.wait_until("the page has a button", lambda: scene.value("document.querySelector('button') != null"))
        require(f"nothing is too small at {path}", scene.value(TOO_SMALL) == [], scene.value(TOO_SMALL))


def server_finds_a_file(scene: Scene) -> None:
    """“Find a file” on the server's status page ignores case."""
    scene.broadcast(LESSONS)
    scene.base = f"http://{scene.host}:9470"
    scene.visit("/", "maps.html")
    scene.chromium.type_into("//input[@name='files']", "bEES")
    scene.wait_for_value("[...document.querySelectorAll('#files td:first-child')].map(cell => cell.innerText.split('/').pop())", ["Bees.html"])
    scene.look("server-find")


IN_CHROMIUM = [arabic_rows, share_within_room, missing_folder, zim_metadata, room_for_a_thumb, server_finds_a_file]
