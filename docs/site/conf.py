"""The manual as a site, which `python run.py docs` builds from the repository's own Markdown files."""

import re

project = "hetero"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["README.md", "docs/*.md", "docs/site/*.rst", "paper_tables/**.md"]
root_doc = "README"

html_theme = "furo"
html_title = "hetero"
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # a browser may not fetch them from a folder
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}
smartquotes = False
myst_heading_anchors = 3
highlight_language = "text"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False  # or words such as "table" in a type would become links
napoleon_use_rtype = False


def _contents(caption: str, pages: list[str]) -> str:
    return "\n".join(["", "```{toctree}", f":caption: {caption}", ":hidden:", *pages, "```", ""])


def _with_navigation(_, name: str, source: list[str]) -> None:
    """The README's tables of pages give the menu, so that no page needs anything but plain Markdown."""
    if name.startswith("paper_tables/"):
        source[0] = f"---\norphan: true\n---\n{source[0]}"
    if name == "docs/api":
        source[0] += "\nThe [reference](site/reference.rst) has every signature and docstring.\n"
    if name != root_doc:
        return
    for caption, rows in re.findall(r"^\| (.+?) \|.*\n.*\n((?:\|.*\n)+)", source[0].partition("## Manual")[2], re.M):
        pages = re.findall(r"\]\((docs/[\w-]+)\.md\)", rows)
        if "docs/api" in pages:
            pages.insert(pages.index("docs/api") + 1, "docs/site/reference")
        source[0] += _contents(caption, pages)


def _write_entrance(app, error: Exception | None) -> None:
    if error is None:
        (app.outdir / "index.html").write_bytes((app.outdir / f"{root_doc}.html").read_bytes())


def setup(app) -> None:
    app.connect("source-read", _with_navigation)
    app.connect("build-finished", _write_entrance)
