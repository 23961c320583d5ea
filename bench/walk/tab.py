"""What the browser's current tab shows."""

from dataclasses import dataclass

from browser import Browser

from walk.sites import LOGO_WIDTH

# Runs before each document's own scripts. It notes errors, and the moment of a countdown's first promise.
WATCHER = """
    window.scriptErrors = [];
    addEventListener("error", event => scriptErrors.push(event.message));
    addEventListener("unhandledrejection", event => scriptErrors.push(String(event.reason)));
    new MutationObserver(() => {
        const seconds = document.querySelector("main")?.dataset.seconds;
        if (seconds && !sessionStorage.promisedAt) Object.assign(sessionStorage, { promised: seconds, promisedAt: Date.now() / 1000 });
    }).observe(document, { subtree: true, childList: true, attributeFilter: ["data-seconds"] });"""

READ_TAB = f"""(() => {{
    const [navigation] = performance.getEntriesByType("navigation");
    const all = selector => [...document.querySelectorAll(selector)];
    const logo = document.getElementById("logo");
    const anchor = document.getElementById(location.hash.slice(1));
    return document.readyState == "loading" ? null : {{
        url: location.href,
        mark: window.mark ?? 0,
        status: navigation.responseStatus,
        heading: document.querySelector("h1")?.textContent ?? "",
        opened_at: (performance.timeOrigin + navigation.domInteractive) / 1000,
        promised_seconds: Number(sessionStorage.promised ?? 0),
        promised_at: Number(sessionStorage.promisedAt ?? 0),
        is_at_anchor: !anchor || Math.abs(anchor.getBoundingClientRect().top) < innerHeight,
        awaited: [
            ...all("img").filter(image => !image.complete).map(image => image.src),
            ...all("video").filter(video => !video.error && !video.currentTime).map(video => video.src),
            ...all("use").filter(use => !use.getBBox().width).map(use => use.href.baseVal),
            ...all("output").filter(output => output.dataset.hash != location.hash).map(() => "the view " + location.hash),
        ],
        failed: [
            ...all("img").filter(image => image.complete && !image.naturalWidth).map(image => image.currentSrc || image.src),
            ...all("video").filter(video => video.error).map(video => video.src),
            ...performance.getEntriesByType("resource").filter(file => file.responseStatus >= 400).map(file => file.name),
        ],
        script_errors: window.scriptErrors ?? [],
        editions: !logo ? [] : [
            Number(document.querySelector("meta[name=edition]").content),
            window.edition ?? 0,
            Number(getComputedStyle(document.body).zIndex) || 0,
            ...(logo.naturalWidth ? [logo.naturalWidth - {LOGO_WIDTH}] : []),
        ],
        links: all("a[href]").map(link => ({{ url: link.href, is_download: link.hasAttribute("download") }})),
    }};
}})()"""


@dataclass
class Link:
    url: str
    is_download: bool


@dataclass
class Tab:
    url: str
    # What the reader has set `window.mark` to. It tells the document that was left from the next.
    mark: int
    status: int
    heading: str
    # Moments are in seconds since 1970. Both fields of the promise are 0 if there was none.
    opened_at: float
    promised_seconds: float
    promised_at: float
    is_at_anchor: bool
    awaited: list[str]
    failed: list[str]
    script_errors: list[str]
    # Of the page, its script, its style sheet and its logo.
    editions: list[int]
    links: list[Link]

    @property
    def is_countdown(self) -> bool:
        return self.status == 503


def read(browser: Browser) -> Tab | None:
    """None while a document is being replaced or parsed."""
    fields = browser.value(READ_TAB)
    if not fields:
        return None
    fields["links"] = [Link(**link) for link in fields["links"]]
    return Tab(**fields)
