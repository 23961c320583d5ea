"""While a site is rebuilt, a reader gets all of the old one or all of the new one."""

import threading
import time

import rig

from reading.files import Files, document, noise, noise_comment, png, write
from reading.scene import Scene, require

PAGE, PARTS = ["index.html"], ["app.js", "style.css", "chart.png"]
# The edition of the page, of its script, of its style sheet and of its picture.
EDITIONS = """document.readyState == 'complete' &&
    [Number(document.title), window.edition, Number(getComputedStyle(document.body).zIndex), document.images[0].naturalWidth - 64]"""


def edition(number: int) -> Files:
    """The files keep their names, and change so much that no patch can bring them."""
    body = f"<script src=app.js></script><img src=chart.png><!-- {noise(4000).hex()} -->"
    return {
        "index.html": document(str(number), body, "<link rel=stylesheet href=style.css>"),
        "app.js": f"window.edition = {number} {noise_comment()}",
        "style.css": f"body {{ position: relative; z-index: {number} }} {noise_comment()}",
        "chart.png": png(64 + number),
    }


def edition_shown(scene: Scene) -> int:
    scene.open("/")
    scene.wait_until("the page loads", lambda: scene.value(EDITIONS))
    editions: list[int] = scene.value(EDITIONS)
    require("page, script, style and picture of one edition", len(set(editions)) == 1, editions)
    return editions[0]


def update_in_two_steps(scene: Scene, held: list[str]) -> None:
    scene.broadcast(edition(1))
    require("the first edition", edition_shown(scene) == 1)
    scene.update(edition(2), held)
    scene.wait_for_cycles(3)
    require("the old edition, until all of the new one is here", edition_shown(scene) == 1)
    scene.release()
    scene.wait_until("the new edition", lambda: edition_shown(scene) == 2)


def new_page_comes_first(scene: Scene) -> None:
    """A new page is not served with its old script, style sheet and picture."""
    update_in_two_steps(scene, held=PARTS)


def new_script_comes_first(scene: Scene) -> None:
    """An old page is not served with its new script, style sheet and picture."""
    update_in_two_steps(scene, held=PAGE)


def slow_rebuild(scene: Scene) -> None:
    """A generator empties the folder and fills it file by file. No page is missing meanwhile, and what it drops goes in the end."""
    chapters = {f"{number}.html": document(f"Chapter {number}") for number in range(12)}
    scene.broadcast({**chapters, "dropped.html": document("Dropped")})

    def rebuild() -> None:
        for file in scene.site.iterdir():
            file.unlink()
        for name, content in chapters.items():
            write(scene.site, {name: content + "Second edition"})
            time.sleep(1)

    generator = threading.Thread(target=rebuild)
    generator.start()
    try:
        while generator.is_alive():
            scene.open("/11.html")
            require("the last chapter opens all through the rebuild", scene.http_status() == 200, scene.describe_tab())
            time.sleep(0.3)
    finally:
        generator.join()
    scene.reload_until("/11.html", "the new edition", lambda: "Second edition" in scene.browser.text())
    scene.wait_until("the dropped page leaves the air", lambda: rig.get("/dropped.html", scene.port) is None, 90)


IN_CHROMIUM = [new_page_comes_first, new_script_comes_first, slow_rebuild]
