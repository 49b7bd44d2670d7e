"""Build the manual as a site, from pages that are written to be read in the repository.

    python scripts/manual.py    writes the pages to build/manual, and Zensical's site to build/site

- The README is the home page.
- A linked file outside docs/ gets a page of its own, under source/.
- In the gallery, a script is shown under the paragraph that begins with a link to it.
- In the API reference, each name in a table's first column is documented under that table.
"""

import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import griffe

import mfot_lightning

ROOT = Path(__file__).resolve().parents[1]
DOCS, README = ROOT / "docs", ROOT / "README.md"
#: A link to a local file, unless it is in a block of code, which is matched whole.
LINK = re.compile(r"^```.*?^```|(?<=\]\()(?P<path>[\w./-]+)(?=[#)])", re.MULTILINE | re.DOTALL)
SCRIPT = re.compile(r"^\[[^]]+\]\(\.\./(examples/\w+\.py)\).*(?:\n.+)*", re.MULTILINE)
TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)
NAME = re.compile(r"(?<=^\| )`([\w.]+)`", re.MULTILINE)
LANGUAGES = {".py": "python", ".yaml": "yaml", ".yml": "yaml", ".cff": "yaml", ".toml": "toml"}


class Doctests(griffe.Extension):
    """Fences a docstring's examples, which Markdown would take for nested quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"(?m)^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value
            )


def address(file: Path) -> Path:
    """Where in docs/ the site has this file of the repository."""
    if file == README:
        return DOCS / "index.md"
    return file if file.is_relative_to(DOCS) else DOCS / f"source/{file.relative_to(ROOT)}.md"


def listing(file: Path) -> str:
    return f"````{LANGUAGES.get(file.suffix, 'text')}\n{file.read_text('utf-8')}````\n"


def reference(name: str) -> tuple[str, str]:
    """The path that defines a lazily imported name, and the block that documents it."""
    value = pkgutil.resolve_name(f"{mfot_lightning.__name__}.{name}")
    if isinstance(value, str | tuple):
        return "", ""
    path = f"{value.__module__}.{value.__name__}"
    block = f"::: {path}\n    options:\n      heading: {name}\n      toc_label: {name}\n"
    if any(base.__module__.startswith("lightning") for base in getattr(value, "__mro__", ())):
        block += "      members: false\n"  # they are hooks, which only the Trainer calls
    elif name in ("Problem", "Solution"):  # whose bases have no entry of their own
        block += "      inherited_members: true\n"
    return path, block


def documented(table: re.Match[str]) -> str:
    found = {name: reference(name) for name in NAME.findall(table[0])}
    linked = NAME.sub(lambda m: f"[{m[0]}][{path}]" if (path := found[m[1]][0]) else m[0], table[0])
    return "\n".join([linked, *(block for _, block in found.values())])


def for_site(file: Path) -> str:
    """The page of a file of the repository."""
    if file != README and not file.is_relative_to(DOCS):
        return f"# {file.relative_to(ROOT).as_posix()}\n\n{listing(file)}"
    markdown = file.read_text("utf-8")
    if file.name == "api.md":
        markdown = TABLE.sub(documented, markdown)
    if file.name == "gallery.md":
        markdown = SCRIPT.sub(lambda m: f"{m[0]}\n\n{listing(ROOT / m[1])}", markdown)

    def moved(link: re.Match[str]) -> str:
        if not link["path"]:
            return link[0]
        target = address((file.parent / link["path"]).resolve())
        return Path(os.path.relpath(target, address(file).parent)).as_posix()

    return LINK.sub(moved, markdown)


def write_pages(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(DOCS, folder)
    pages = {README, *DOCS.glob("*.md")}
    paths = ((page, path) for page in pages for path in LINK.findall(page.read_text("utf-8")))
    linked = {(page.parent / path).resolve() for page, path in paths if path}
    for file in pages | {each for each in linked if not each.is_relative_to(DOCS)}:
        page = folder / address(file).relative_to(DOCS)
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_text(for_site(file), "utf-8")


def main() -> int:
    write_pages(ROOT / "build" / "manual")
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    return subprocess.run(command, cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
