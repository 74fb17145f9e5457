"""MkDocs hooks that add the README, the notebooks and the generated reference to the site.

The Markdown is written to be read in the repository. So its links are relative to where each file
lies there, and are pointed at the site's pages here.
"""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

import jaxcop

ROOT = Path(__file__).parents[2]
NOTEBOOKS = {path.stem: path for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
# The page that each file outside docs/ becomes.
PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "experiments/README.md": "experiments.md",
} | {f"notebooks/{name}.ipynb": f"notebooks/{name}.md" for name in NOTEBOOKS}
SOURCES = {page: source for source, page in PAGES.items()}
# A row of a table in reference.md begins with a public name.
NAME_IN_ROW = re.compile(r"(?m)^\| `jc\.(\w+)`")


def reference_groups():
    """The heading and the public names of each section of reference.md, by the page that they get."""
    _, *sections = re.split(r"(?m)^## ", (ROOT / "docs/reference.md").read_text("utf-8"))
    groups = {}
    for section in sections:
        heading = section.partition("\n")[0]
        page = "-".join(re.findall(r"\w+", heading.lower()))
        groups[f"reference/{page}.md"] = heading, NAME_IN_ROW.findall(section)
    return groups


def reference_entry(name):
    entry = f"::: jaxcop.{name}"
    if "Args:" in getattr(jaxcop, name).__doc__:
        return entry
    # Users get such a class from a function, so its constructor would only distract.
    return f"{entry}\n    options: {{merge_init_into_class: false}}"


def on_config(config):
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    sections["Notebooks"] += [f"notebooks/{name}.md" for name in NOTEBOOKS]
    sections["Reference"] += list(reference_groups())


def on_files(files, config):
    contents = {}
    for source, page in PAGES.items():
        if source.endswith(".md"):
            contents[page] = (ROOT / source).read_text("utf-8")
    for name, path in NOTEBOOKS.items():
        text, resources = MarkdownExporter().from_filename(path, {"unique_key": name})
        contents[f"notebooks/{name}.md"] = text
        contents |= {f"notebooks/{file}": image for file, image in resources["outputs"].items()}
    for page, (heading, names) in reference_groups().items():
        entries = map(reference_entry, names)
        contents[page] = "\n\n".join([f"# {heading}", *entries])
    for page, content in contents.items():
        files.append(File.generated(config, page, content=content))


def on_page_markdown(markdown, page, config, files):
    here = page.file.src_uri
    source_folder = posixpath.dirname(SOURCES.get(here, f"docs/{here}"))

    def in_site(link):
        target = posixpath.normpath(posixpath.join(source_folder, link[0]))
        target = PAGES.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(target, posixpath.dirname(here) or ".")

    if here == "reference.md":
        markdown = NAME_IN_ROW.sub(r"| [`jc.\1`][jaxcop.\1]", markdown)
    # A link's path, up to any anchor.
    return re.sub(r"(?<=\]\()[\w./-]+(?=[#)])", in_site, markdown)


def on_page_content(content, page, config, files):
    """Write formulas as MathML, which browsers draw with no script."""

    def as_mathml(formula):
        display = "block" if formula["tag"] == "div" else "inline"
        mathml = convert(html.unescape(formula["latex"]), display=display)
        return f"<p>{mathml}</p>" if display == "block" else mathml

    marked = r'<(?P<tag>div|span) class="arithmatex">\\[\[(](?P<latex>.*?)\\[\])]</(?P=tag)>'
    content = re.sub(marked, as_mathml, content, flags=re.S)
    # The theme styles only the tables that have no class.
    return re.sub(r'<table [^>]*class="dataframe">', "<table>", content)
