"""Kinds of site that need more than their files served: apps, sites below a sub-path, and recorded lessons."""

from reading.files import document, noise, noise_comment
from reading.scene import NO_CACHE, Scene, require

# An app names its chunks to import() as Vite writes it, or in a table of hashes as webpack does.
APP = """
    const chunkName = id => "assets/" + id + "." + { 17: "5f3a9c1e", 42: "b07d22e4" }[id] + ".js";
    document.getElementById("maps").onclick = () => import("./maps-Dk3x9a.js");
    document.getElementById("stars").onclick = () => document.head.append(Object.assign(document.createElement("script"), { src: chunkName(42) }));"""


def app_chunks(scene: Scene) -> None:
    """An app's chunks come with its page, so its clicks need no countdown."""
    page = document("The app", "<button id=maps>Maps</button><button id=stars>Stars</button><script type=module src=assets/app.js></script>")
    chunks = {"assets/maps-Dk3x9a.js": "Maps", "assets/17.5f3a9c1e.js": "Tides", "assets/42.b07d22e4.js": "Stars"}
    scripts = {name: f"document.body.append('{title} are shown.') {noise_comment()}" for name, title in chunks.items()}
    scene.broadcast({"index.html": page, "assets/app.js": APP, **scripts}, client_flags=NO_CACHE)
    scene.visit("/", "The app")
    scene.wait_for_value("document.getElementById('stars').onclick != null", True)
    scene.wait_for_cycles(3)
    scene.relay.is_cut = True
    for title in ["Maps", "Stars"]:
        scene.browser.click(f"//button[.='{title}']")
        scene.sees(f"{title} are shown.")


def without_the_sub_path(scene: Scene) -> None:
    """A page of a site that lives below /course/ is led there, since an app's router knows no other address."""
    scene.server_flags["--site-url"] = "https://school.example/course/"
    front = document("The course", "<a href=/course/week/one.html>Week one</a>")
    scene.broadcast({"index.html": front, "week/one.html": document("Week one", "<a href=/course/>Back</a>")})
    scene.visit("/", "The course")
    scene.wait_for_value("location.pathname", "/course/")
    scene.visit("/week/one.html?lang=en#top", "Week one")
    scene.wait_for_value("location.pathname + location.search + location.hash", "/course/week/one.html?lang=en#top")


def audio_type(scene: Scene) -> None:
    """A recording in .m4a has a type that browsers know."""
    scene.broadcast({"index.html": document("Recordings"), "lesson.m4a": noise(5000)})
    scene.visit("/", "Recordings")
    media_type = scene.value("fetch('lesson.m4a').then(response => response.headers.get('Content-Type'))")
    require("audio/mp4", media_type == "audio/mp4", media_type)


IN_CHROMIUM = [app_chunks, without_the_sub_path, audio_type]
