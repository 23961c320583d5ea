"""Reading the lists on the readers' pages, and pressing their buttons."""

from dataclasses import dataclass

from reading.scene import Scene

READ_ROWS = """[...document.querySelectorAll('main li')].map(row => ({
    title: row.querySelector('a')?.innerText ?? '',
    heading: document.evaluate('preceding::h2[1]', row, null, XPathResult.STRING_TYPE).stringValue,
    mark: row.querySelector('div + div > span')?.innerText ?? '',
    text: row.innerText,
}))"""
ASKED = "/.bdisk/asked"


@dataclass
class Row:
    title: str
    heading: str
    # The words on how the file stands, such as "here" or "in 2 minutes".
    mark: str
    text: str


def rows(scene: Scene) -> list[Row]:
    return [Row(**row) for row in scene.value(READ_ROWS) or []]


def wait_for_row(scene: Scene, path: str, title: str, heading: str = "", words: str = "") -> Row:
    """Reloads a page until it lists `title`, below the `heading` and with the `words` if those are given."""
    found: list[Row] = []

    def is_listed() -> bool:
        found.extend(row for row in rows(scene) if row.title == title and heading in row.heading and words in row.text)
        return bool(found)

    scene.reload_until(path, f"{path} lists {title!r} {heading} {words}", is_listed)
    return found[0]


def press(scene: Scene, title: str, button: str) -> None:
    xpath = f"//li[.//a='{title}']//button[.='{button}']"
    is_there = f'document.evaluate("{xpath}", document, null, XPathResult.BOOLEAN_TYPE).booleanValue'
    scene.wait_until(f"{title!r} has the button {button!r}", lambda: scene.value(is_there), 2)
    scene.follow(xpath)


def ask_for(scene: Scene, title: str, button: str = "Get this for me") -> None:
    wait_for_row(scene, f"/.bdisk/search?q={title}", title)
    press(scene, title, button)
