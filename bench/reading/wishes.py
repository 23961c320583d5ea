"""“Get this for me”: what it fetches, what the pages say of it, and whose list it is on."""

import re
import urllib.request

import rig

from reading.files import Files, document, noise, png, sound
from reading.rows import ASKED, ask_for, press, rows, wait_for_row
from reading.scene import NO_CACHE, Scene, require

ARTICLE = document(
    "Rivers",
    """<img loading=lazy src=lazy.png>
    <img srcset="narrow.png 1x, wide.png 2x">
    <picture><source media="(max-width: 600px)" srcset=phone.png><img src=desk.png></picture>
    <video preload=auto src=film.wav></video>""",
)
MEDIA: Files = {**{f"{name}.png": png() for name in ["lazy", "narrow", "wide", "phone", "desk"]}, "film.wav": sound()}
LESSONS = {"index.html": document("Lessons"), "bees.html": document("Bees"), "maps.html": document("Maps")}
UNIT_SECONDS = {"second": 1, "minute": 60, "hour": 3600}


def titles_asked_for(scene: Scene) -> list[str]:
    scene.open(ASKED)
    return [row.title for row in rows(scene)]


class Readers:
    """Lets one browser stand for several, by giving each reader cookies of their own."""

    def __init__(self, scene: Scene, first: str) -> None:
        self.browser = scene.chromium
        self.current = first
        self.cookies: dict[str, list[object]] = {}

    def become(self, reader: str) -> None:
        self.cookies[self.current] = self.browser.devtools("Network.getAllCookies")["cookies"]
        self.browser.devtools("Network.clearBrowserCookies")
        self.browser.devtools("Network.setCookies", cookies=self.cookies.get(reader, []))
        self.current = reader


def whole_article(scene: Scene) -> None:
    """An article is "here" only with its lazy pictures, its other screens' pictures and its video."""
    scene.broadcast({"index.html": document("Lessons"), "rivers.html": ARTICLE, **MEDIA}, ["film.wav", "lazy.png"], NO_CACHE)
    ask_for(scene, "Rivers")
    scene.receive(["rivers.html", "desk.png"])

    def is_not_called_here() -> bool:
        return wait_for_row(scene, ASKED, "Rivers").mark != "here"

    scene.stays("it is not called here without its video", is_not_called_here, 2)
    scene.look("asked-text-only")
    scene.release()
    scene.reload_until(ASKED, "it is here", lambda: [row.mark for row in rows(scene)] == ["here"])
    scene.look("asked-arrived")
    scene.relay.is_cut = True
    scene.visit("/rivers.html", "Rivers")
    scene.wait_for_value("[...document.images].map(image => image.naturalWidth)", [64, 64, 64])
    scene.wait_for_value("document.querySelector('video').duration", 0.5)
    scene.receive(MEDIA)


def time_for_whole_article(scene: Scene) -> None:
    """The time beside the button counts the video, which takes far longer than the text."""
    scene.server_flags = {"--rate": "400kbps", "--page-size": "32KiB"}
    film_air_seconds = 40
    film = noise(film_air_seconds * 400_000 // 8)
    front = document("Lessons", "<a href=rivers.html>Rivers</a>")
    scene.broadcast({"index.html": front, "rivers.html": document("Rivers", "<video src=film.webm></video>"), "film.webm": film}, client_flags=NO_CACHE)
    row = wait_for_row(scene, "/.bdisk/search?q=rivers", "Rivers", words="Get this for me")
    scene.look("search-time")
    time = re.search(r"in (\d+) (second|minute|hour)", row.text)
    # A little of the video may have come already.
    require(f"a time of about {film_air_seconds} s or more", time and int(time[1]) * UNIT_SECONDS[time[2]] >= 0.75 * film_air_seconds, row.text)


def keep_what_is_here(scene: Scene) -> None:
    """What is here can be kept, and then outlasts the cache."""
    scene.broadcast(LESSONS)
    wait_for_row(scene, "/.bdisk/search?q=bees", "Bees", words="here")
    scene.look("search-keep")
    press(scene, "Bees", "Keep this for me")
    wait_for_row(scene, ASKED, "Bees", "Has arrived")
    scene.hold(["bees.html", "maps.html"])
    scene.restart_client(*NO_CACHE)
    # This shows that the cache has let go of what was not kept.
    wait_for_row(scene, "/.bdisk/search?q=maps", "Maps", words="Get this for me")
    scene.visit("/bees.html", "Bees")
    require("the kept page opens", scene.http_status() == 200, scene.describe_tab())


def old_version(scene: Scene) -> None:
    """An updated file is not called here while its link opens the old version."""
    scene.broadcast({**LESSONS, "trip.html": document("The trip", "It is on Monday.")})
    scene.update({"trip.html": document("The trip", f"It is put off until Friday. <!-- {noise(4000).hex()} -->")}, held=["trip.html"])
    wait_for_row(scene, "/.bdisk/new", "The trip", words="the old version is here")
    scene.look("news-old-version")
    scene.visit("/trip.html", "Monday")
    scene.release()
    scene.reload_until("/.bdisk/new", "it is here", lambda: any(row.title == "The trip" and row.mark == "here" for row in rows(scene)))
    scene.follow("//a[.='The trip']")
    scene.sees("Friday")


def own_lists(scene: Scene) -> None:
    """Each browser has its own list, through a restart too, and one reader's Remove leaves another's request."""
    scene.broadcast(LESSONS, ["bees.html"], NO_CACHE)
    readers = Readers(scene, "Ana")
    ask_for(scene, "Bees")
    wait_for_row(scene, ASKED, "Bees", "On its way")
    readers.become("Ben")
    require("Ben does not see Ana's request", titles_asked_for(scene) == [], scene.describe_tab())
    ask_for(scene, "Bees")
    press(scene, "Bees", "Remove")
    require("Ben's request is removed", titles_asked_for(scene) == [], scene.describe_tab())
    scene.restart_client(*NO_CACHE)
    scene.release()
    readers.become("Ana")
    wait_for_row(scene, ASKED, "Bees", "Has arrived")
    readers.become("Ben")
    require("Ben's list is still empty", titles_asked_for(scene) == [], scene.describe_tab())


def list_for_everyone(scene: Scene) -> None:
    """What a program asks for is on a list that every browser sees beside its own."""
    scene.broadcast(LESSONS, client_flags=NO_CACHE)
    rig.HTTP.open(urllib.request.Request(f"http://127.0.0.1:{scene.port}/.bdisk/get?path=/maps.html", method="POST")).close()
    wait_for_row(scene, ASKED, "Maps", "Asked for by everyone")
    ask_for(scene, "Bees")
    wait_for_row(scene, ASKED, "Bees", "Has arrived")
    wait_for_row(scene, ASKED, "Maps", "Asked for by everyone")
    scene.look("asked-by-everyone")


def gave_way(scene: Scene) -> None:
    """A reader is told when a file has made room for someone else's, or has left the broadcast."""
    scene.server_flags["--rate"] = "4Mbps"
    # The lists may take 3/16 of the spool, which is room for one of the films.
    films = {"first.bin": noise(120_000), "second.bin": noise(120_000)}
    scene.broadcast({**LESSONS, **films}, ["bees.html"], [*NO_CACHE, "--spool-size", "1MiB"])
    readers = Readers(scene, "Ana")
    ask_for(scene, "first.bin")
    wait_for_row(scene, ASKED, "first.bin", "Has arrived")
    ask_for(scene, "Bees")
    readers.become("Ben")
    ask_for(scene, "second.bin")
    wait_for_row(scene, ASKED, "second.bin", "Has arrived")
    readers.become("Ana")
    wait_for_row(scene, ASKED, "first.bin", "Gave way")
    (scene.site / "bees.html").unlink()
    scene.reload_until(ASKED, "the removed page cannot come", lambda: any(row.heading == "Cannot come" for row in rows(scene)))
    scene.look("asked-gave-way")


def no_signal(scene: Scene) -> None:
    """With no signal, no page says that anything is arriving, or how soon."""
    scene.broadcast(LESSONS, ["bees.html", "maps.html"], ["--cache-size", "100"])
    ask_for(scene, "Bees")
    scene.visit("/maps.html", "Coming in")
    scene.cut_signal()
    scene.sees("No signal")
    require("the countdown carries no promise", scene.value("document.querySelector('main').hasAttribute('data-seconds')") is False)
    scene.look("countdown-no-signal")
    countdown_tab = scene.browser.new_tab()
    scene.chromium.set_width(375)
    for name, path in {"home": "", "asked": "asked", "search": "search?q=maps", "files": "files/", "news": "new"}.items():
        scene.open("/.bdisk/" + path)
        scene.look(f"{name}-no-signal")
        promise = re.search(r"Arriving now|On its way|at most|\bin \d+ (second|minute|hour)", scene.browser.text())
        require("no promise", not promise, scene.describe_tab())
    wait_for_row(scene, ASKED, "Bees", "Waiting for a signal")
    scene.release()
    scene.relay.is_cut = False
    wait_for_row(scene, ASKED, "Bees", "Has arrived")
    scene.browser.switch_to(countdown_tab)
    scene.wait_for_value("document.title", "Maps")


IN_CHROMIUM = [whole_article, time_for_whole_article, keep_what_is_here, old_version, own_lists, list_for_everyone, gave_way, no_signal]
