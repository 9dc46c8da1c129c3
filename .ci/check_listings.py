"""Checks that the book's listings are the tested code. With --write, it brings them up to date.

A listing is a code block after `<!-- listing: FILE -->`. `FILE:N` starts at line N, and `FILE:NAME`
is what stands between the file's `ANCHOR: NAME` and `ANCHOR_END: NAME`.
"""

import re
import sys
from pathlib import Path

LISTING = re.compile(r"(?P<head>^<!-- listing: (?P<source>\S+) -->\n```.*\n)(?s:.*?)^```$", re.MULTILINE)


def code(source: str) -> str:
    path, _, part = source.partition(":")
    lines = Path(path).read_text(encoding="utf-8").splitlines(keepends=True)
    if part.isdigit():
        lines = lines[int(part) - 1 :]
    elif part:
        marks = [line.strip() for line in lines]
        lines = lines[marks.index(f"// ANCHOR: {part}") : marks.index(f"// ANCHOR_END: {part}")]
    return "".join(line for line in lines if "// ANCHOR" not in line)


stale: list[str] = []
for page in sorted(Path("book/src").rglob("*.md")):
    text = page.read_text(encoding="utf-8")
    fresh = LISTING.sub(lambda found: f"{found['head']}{code(found['source'])}```", text)
    if fresh != text and "--write" in sys.argv:
        page.write_text(fresh, encoding="utf-8")
    elif fresh != text:
        stale.append(f"{page}: a listing differs from its source; run python3 .ci/check_listings.py --write")
sys.exit("\n".join(stale) or None)
