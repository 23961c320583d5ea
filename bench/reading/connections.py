"""A browser has six connections to a port. Whatever it awaits must not keep it from what is here."""

import json
import urllib.parse

from reading.files import Files, document, png, sound, svg
from reading.scene import Scene, require

# More files of one type than a browser has connections.
MANY = range(8)
# Each of these functions loads a file in one way, and gives a promise of that.
LOADERS = """
    const loaded = element => new Promise((resolve, reject) => {
        element.onload = element.onloadeddata = resolve;
        element.onerror = reject;
        document.body.append(element);
    });
    const loaders = {
        svg: src => loaded(Object.assign(new Image, { src })),
        js: src => loaded(Object.assign(document.createElement("script"), { src })),
        wav: src => loaded(Object.assign(new Audio, { src, preload: "auto" })),
        json: src => fetch(src).then(response => response.json()),
        xml: src => new Promise((resolve, reject) => {
            const request = new XMLHttpRequest;
            request.open("GET", src);
            request.onloadend = () => request.responseXML ? resolve() : reject();
            request.send();
        }),
        mjs: src => import("./" + src),
        worker: src => new Promise((onmessage, onerror) => Object.assign(new Worker(src), { onmessage, onerror })),
    };
    window.lacking = new Set;
    function load(names, way) {
        for (const name of names) {
            lacking.add(name);
            loaders[way ?? name.split(".").pop()](name).then(() => lacking.delete(name), () => lacking.add(name + " failed"));
        }
    }"""
PICTURES = {f"{number}.svg": svg(number) for number in MANY}
EVERY_TYPE: Files = {
    **{f"{number}.json": "[]" for number in MANY},
    **{f"{number}.xml": "<list/>" for number in MANY},
    **{f"{number}.js": "window.hasRun = true" for number in MANY},
    **{f"{number}.wav": sound() for number in MANY},
    **PICTURES,
}
# Firefox has spare connections for documents, so this page is whole only with its script.
OTHER_PAGE = {"other.html": document("Another page", "<script src=other.js></script>"), "other.js": "document.body.append('It is whole.')"}


def open_loading_page(scene: Scene, awaited: Files, head: str = "") -> None:
    """The page asks for its files only once it is open, so that no countdown waits for them."""
    page = document("The gallery", "<script src=loaders.js></script>", head)
    scene.broadcast({"index.html": page, "loaders.js": LOADERS, **OTHER_PAGE, **awaited}, held=awaited)
    scene.visit("/", "The gallery")


def other_tab_opens(scene: Scene) -> None:
    """Opens a page that is here while the first tab's files are held back, and then lets those come."""
    scene.wait_for_requests(4)
    first_tab = scene.browser.new_tab()
    scene.browser.open(scene.base + "/other.html")
    try:
        scene.wait_until("a page that is here opens in another tab", lambda: "It is whole." in scene.browser.text(), 12)
    except TimeoutError:
        require("a page that is here opens in another tab", False, "it was still loading")
    scene.browser.switch_to(first_tab)
    scene.release()


def nothing_blocks(scene: Scene, head: str = "") -> None:
    open_loading_page(scene, EVERY_TYPE, head)
    scene.run(f"load({json.dumps(list(EVERY_TYPE))})")
    other_tab_opens(scene)
    scene.wait_for_value("[...lacking]", [])


def awaited_pictures(scene: Scene) -> None:
    """SVG pictures in a page's markup block no other tab."""
    page = document("The gallery", "".join(f"<img src={name}>" for name in PICTURES))
    scene.broadcast({"index.html": page, **OTHER_PAGE, **PICTURES}, held=PICTURES)
    scene.visit("/", "The gallery")
    other_tab_opens(scene)
    scene.wait_for_value("[...document.images].map(image => image.naturalWidth)", [20] * len(PICTURES))


def awaited_of_every_type(scene: Scene) -> None:
    """Scripts, sound, pictures, fetch() and XMLHttpRequest block no other tab."""
    nothing_blocks(scene)


def awaited_under_a_policy(scene: Scene) -> None:
    """Nothing blocks on a page whose content security policy forbids other ports."""
    nothing_blocks(scene, """<meta http-equiv="Content-Security-Policy" content="default-src 'self'">""")


def awaited_behind_a_proxy(scene: Scene) -> None:
    """Nothing blocks behind nginx, which passes only one port."""
    scene.put_behind_nginx()
    nothing_blocks(scene)


def awaited_from_own_origin(scene: Scene) -> None:
    """<use>, workers and modules, which break if they come from another port, work when many files are awaited."""
    fillers = {f"{number}.json": "[]" for number in MANY}
    particular = {"icons.svg": svg(1), "worker.js": "postMessage(1)", "module.mjs": "import './part.mjs'", "part.mjs": "export {}"}
    open_loading_page(scene, {**fillers, **particular})
    scene.run(f"load({json.dumps(list(fillers))})")
    scene.wait_for_requests(4)
    scene.run("load(['worker.js'], 'worker')")
    scene.run("load(['module.mjs'])")
    scene.run("""document.body.insertAdjacentHTML("beforeend", "<svg><use href='icons.svg#shape'/></svg>")""")
    other_tab_opens(scene)
    scene.wait_for_value("[...lacking]", [])
    scene.wait_for_value("document.querySelector('use').getBBox().width", 20)


def fetch_ranges(scene: Scene, front_page: str) -> list[dict[str, str]]:
    """Has a script await the start of many pictures. Gives the answers that came from a side port."""
    pictures = {f"{number}.png": png() for number in MANY}
    scene.broadcast({"index.html": front_page, **pictures}, held=pictures)
    scene.visit("/", "The lesson")
    scene.run(f"""Promise.all({json.dumps(list(pictures))}.map(name =>
        fetch(name, {{ headers: {{ Range: "bytes=0-99" }} }})
            .then(response => ({{ url: response.url, range: response.headers.get("Content-Range") }}))
    )).then(answers => window.answers = answers)""")
    scene.wait_for_requests(len(pictures))
    scene.release()
    scene.wait_until("every range is answered", lambda: scene.value("window.answers"))
    answers = [answer for answer in scene.value("window.answers") if urllib.parse.urlsplit(answer["url"]).port != scene.port]
    require("some files wait on a side port", answers, scene.value("window.answers"))
    return answers


def lesson_about_policies(scene: Scene) -> None:
    """Side ports stay on when a page's text only mentions the policy."""
    fetch_ranges(scene, document("The lesson", "<p>Today: the <code>Content-Security-Policy</code> header."))


def ranges_on_side_ports(scene: Scene) -> None:
    """A script can read Content-Range from a side port."""
    answers = fetch_ranges(scene, document("The lesson"))
    require("Content-Range is readable", all(str(answer["range"]).startswith("bytes 0-99/") for answer in answers), answers)


def side_ports_after_a_restart(scene: Scene) -> None:
    """A player goes on asking at the address that it was sent to, so that must outlast a restart."""
    urls = [answer["url"] for answer in fetch_ranges(scene, document("The lesson"))]
    scene.restart_client()
    statuses = f"Promise.all({json.dumps(urls)}.map(url => fetch(url, {{ cache: 'no-store' }}).then(response => response.status, String)))"
    scene.wait_for_value(statuses, [200] * len(urls))


IN_BOTH_BROWSERS = [
    awaited_pictures,
    awaited_of_every_type,
    awaited_under_a_policy,
    awaited_behind_a_proxy,
    awaited_from_own_origin,
    lesson_about_policies,
    ranges_on_side_ports,
    side_ports_after_a_restart,
]
