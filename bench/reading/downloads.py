"""Requests that look like navigations, but have no tab to show a countdown in. They must be held."""

from pathlib import Path

import rig

from reading.files import PAGE_SIZE, document, noise
from reading.scene import Scene, require

JQUERY = Path("/usr/share/javascript/jquery/jquery.min.js")
# A navigation would have got its countdown after two seconds.
LONG_WAIT_SECONDS = 3


def release_after_long_wait(scene: Scene) -> None:
    def has_waited_long() -> bool:
        return any(request["waited_seconds"] >= LONG_WAIT_SECONDS for request in rig.status()["pending"])

    scene.wait_until("the request waits at the receiver", has_waited_long)
    scene.release()


def download_attribute(scene: Scene) -> None:
    """<a download> saves the file, and the page stays."""
    scene.broadcast({"index.html": document("Forms", "<a download href=form.bin>The form</a>"), "form.bin": noise(9000)}, held=["form.bin"])
    scene.visit("/", "Forms")
    scene.browser.click("//a")
    release_after_long_wait(scene)
    scene.wait_for_download("form.bin")
    scene.sees("Forms")


def save_link(scene: Scene) -> None:
    """Saving a link to a document saves the document, and no countdown."""
    scene.broadcast({"index.html": document("Forms", "<a href=form.html>The form</a>"), "form.html": document("The form")}, held=["form.html"])
    scene.visit("/", "Forms")
    scene.browser.save_link("//a")
    release_after_long_wait(scene)
    scene.wait_for_download("form.html")


def resume(scene: Scene) -> None:
    """A download that was paused can be resumed, though its rest is not here yet."""
    scene.broadcast({"index.html": document("Films", "<a download href=film.bin>The film</a>"), "film.bin": noise(16 * PAGE_SIZE)}, held=["film.bin"])
    pieces = scene.pages_by_file(scene.sources)["film.bin"]
    scene.relay.drop_pages(pieces[10:])
    scene.visit("/", "Films")
    scene.wait_until("the start of the film is here", lambda: rig.status()["cache_bytes"] >= 10 * PAGE_SIZE)
    scene.browser.click("//a")
    scene.wait_until("the download begins", lambda: any(file.stat().st_size for file in scene.browser.downloads.glob("*")))
    # Firefox offers Pause only once it has seen the download grow.
    scene.wait_for_cycles(3)
    scene.relay.drop_pages(pieces[14:])
    require("the browser offers Pause", scene.browser.pause_download())
    # Chromium keeps its connection through a pause, and asks for a range only once that has broken.
    scene.restart_client()
    require("the browser offers Resume", scene.browser.resume_download())
    release_after_long_wait(scene)
    scene.wait_for_download("film.bin")


def markup_for_scripts(scene: Scene) -> None:
    """jQuery's load() and fetch() get the markup that they ask for."""
    page = document("Lessons", "<script src=jquery.js></script><div id=first></div><div id=second></div>")
    parts = {"first.html": "<p>The first part", "second.html": "<p>The second part"}
    scene.broadcast({"index.html": page, "jquery.js": JQUERY.read_bytes(), **parts}, held=parts)
    scene.visit("/", "Lessons")
    scene.run("$('#first').load('first.html')")
    scene.run("fetch('second.html', { headers: { Accept: 'text/html' } }).then(response => response.text()).then(text => $('#second').html(text))")
    release_after_long_wait(scene)
    scene.sees("The first part")
    scene.sees("The second part")


IN_BOTH_BROWSERS = [download_attribute, save_link, resume, markup_for_scripts]
