"""Checks the built book's links and anchors, and the README's links."""

import re
import sys
from collections.abc import Iterator
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.ids: set[str] = set()
        self.links: list[str] = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        for name, value in attrs:
            if value and name == "id":
                self.ids.add(value)
            elif value and (tag, name) in {("a", "href"), ("img", "src")}:
                self.links.append(value)


def problems() -> Iterator[str]:
    paths = [path.resolve() for path in Path("book/html").rglob("*.html") if path.name != "404.html"]
    pages = {path: Page(path) for path in paths}
    if not pages:
        yield "the book is not built"
    links = {path: page.links for path, page in pages.items()}
    readme = Path("README.md").resolve()
    links[readme] = re.findall(r"\]\((.+?)\)", readme.read_text(encoding="utf-8"))

    for path, urls in links.items():
        for url in map(urlsplit, urls):
            if url.scheme:
                continue
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            lacks_anchor = url.fragment and target in pages and url.fragment not in pages[target].ids
            if not target.exists() or lacks_anchor:
                yield f"{path}: nothing is at {url.geturl()}"


sys.exit("\n".join(problems()) or None)
