"""What the site adds to the Markdown: notebooks, the API reference, and formulas as MathML."""

import base64
import html
import json
import posixpath
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
INTERFACE = "reference/api.md"

# The page of the site for each file that lies outside docs/.
OUTSIDE = {"CONTRIBUTING.md": "contributing.md"} | {
    f"notebooks/{path.name}": f"tutorials/{path.stem}.md" for path in NOTEBOOKS
}


def on_files(files: Files, config: Any) -> Files:
    """Adds the pages and pictures that are made from other files."""
    made = [("contributing.md", (ROOT / "CONTRIBUTING.md").read_text("utf-8")), *api_pages()]
    for path in NOTEBOOKS:
        made.extend(notebook_files(path))
    for name, content in made:
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Turns the links, which are written to work in the repository, into those of the site."""
    here = page.file.src_uri
    source = next((path for path, name in OUTSIDE.items() if name == here), f"docs/{here}")

    def relink(match: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), match[1]))
        on_site = OUTSIDE.get(target, target.removeprefix("docs/"))
        return "](" + posixpath.relpath(on_site, posixpath.dirname(here) or ".")

    markdown = re.sub(r"\]\(([\w./-]+\.(?:md|ipynb))", relink, markdown)
    return with_linked_names(markdown) if here == INTERFACE else markdown


def on_page_content(content: str, **_: Any) -> str:
    """Renders formulas as MathML, which a browser shows with no script and no network."""

    def render(match: re.Match[str]) -> str:
        display = "block" if match[1] == "div" else "inline"
        return convert(html.unescape(match[2]), display=display)

    pattern = r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>'
    content = re.sub(pattern, render, content, flags=re.S)
    # A table needs its pipes escaped, and Python-Markdown keeps the backslash inside code.
    return re.sub(r"<code>.*?</code>", lambda code: code[0].replace("\\|", "|"), content)


def notebook_files(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """The pictures that a notebook stores, and then its page."""
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                picture = f"pictures/{path.stem}-{len(parts)}.png"
                yield f"tutorials/{picture}", base64.b64decode("".join(data["image/png"]))
                parts.append(f"![What the code above draws]({picture})")
            else:
                text = "".join(output.get("text") or data.get("text/plain", []))
                parts.append(f"```text\n{text.rstrip()}\n```")
    parts.append(f"This page is the notebook `notebooks/{path.name}`.")
    yield OUTSIDE[f"notebooks/{path.name}"], "\n\n".join(parts)


def interface() -> Iterator[tuple[str, list[tuple[str, list[str]]]]]:
    """Each section of the page that lists the interface, with its names and their members."""
    text = (ROOT / "docs" / INTERFACE).read_text("utf-8")
    for section in text.split("\n## ")[1:]:
        title, *lines = section.splitlines()
        entries = []
        for line in lines:
            if line.startswith("| `"):
                names, _, members = (re.findall(r"`([\w.]+)`", c) for c in line.split("|")[1:4])
                entries.extend((name, members) for name in names)
        if entries:
            yield title, entries


def page_of(title: str) -> str:
    return "api/" + re.sub(r"\W+", "-", title.lower()) + ".md"


def with_linked_names(markdown: str) -> str:
    """The tables of the interface, with a link from each name to its docstring."""
    pages = {name: page_of(title) for title, entries in interface() for name, _ in entries}

    def link(name: re.Match[str]) -> str:
        return f"[{name[0]}]({pages[name[1]]}#{name[1]})"

    return re.sub(r"(?m)^\| `[^|]*", lambda cell: re.sub(r"`([\w.]+)`", link, cell[0]), markdown)


def api_pages() -> Iterator[tuple[str, str]]:
    """A page of docstrings for each section of the interface."""
    package = griffe.load("jaxsk", search_paths=[ROOT], allow_inspection=False)
    # The record has the signatures that Equinox gives to classes, which the source does not show.
    record = (ROOT / "tests" / "public_api.txt").read_text("utf-8").splitlines()
    signatures = {line.partition("(")[0]: line for line in record if "(" in line}

    for title, entries in interface():
        listed = {name for name, _ in entries}
        parts = [f"# {title}", "The examples follow `import jax, numpy as np, jaxsk as sk`."]
        for name, members in entries:
            owner = exported(package, name)
            parts.append(entry("##", name, docstring_of(owner), signatures))
            for member in members:
                path, text = f"{name}.{member}", member_docstring(owner, member)
                if text and path not in listed:
                    parts.append(entry("###", path, text, signatures))
        yield f"reference/{page_of(title)}", "\n\n".join(parts)


def exported(module: Any, path: str) -> Any:
    """What a dotted name stands for. An export such as `fit` hides a module of the same name."""
    for name in path.split("."):
        source = module.imports.get(name, module.path)
        if source == module.path or source == f"{module.path}.{name}":
            module = module.members[name]
        else:
            parent, _, original = source.rpartition(".")
            module = exported(module.modules_collection[parent], original)
    return module


def docstring_of(found: Any) -> str:
    return found.docstring.value if found.docstring else ""


def member_docstring(owner: Any, name: str) -> str:
    """That of a member, or else the one that it inherits. Plain attributes have none."""
    if owner.is_module:
        return docstring_of(exported(owner, name))
    found = (each.members[name] for each in [owner, *owner.mro()] if name in each.members)
    return next((docstring_of(member) for member in found if member.docstring), "")


def entry(level: str, path: str, docstring: str, signatures: dict[str, str]) -> str:
    """The heading, the signature and the docstring of one name."""
    anchor = path.replace("__", "")  # Markdown would take those for emphasis
    parts = [f"{level} `{path}` {{#{anchor}}}"]
    if path in signatures:
        lines = textwrap.fill(
            signatures[path], 80, subsequent_indent="    ", break_on_hyphens=False
        )
        parts.append(f"```python\n{lines}\n```")
    description, *rest = re.split(r"(?m)^(Args|Attributes|Returns|Yields|Example):\n", docstring)
    parts.append(description)
    for title, indented in zip(rest[::2], rest[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if title == "Example":
            body = f"```pycon\n{body}\n```"
        elif title in ("Args", "Attributes"):
            body = re.sub(r"(?m)^(\w[\w, ]*):", bullet, body)
        parts += [f"**{'Arguments' if title == 'Args' else title}**", body]
    return "\n\n".join(parts)


def bullet(names: re.Match[str]) -> str:
    return "- " + ", ".join(f"`{name}`" for name in names[1].split(", ")) + ":"
