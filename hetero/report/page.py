"""The parts of an HTML page. Every piece of text is escaped here, and nothing is fetched from elsewhere."""

import base64
from collections.abc import Iterable
from html import escape

from hetero.files.picture import Picture

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; }
body { max-width: 62rem; margin: 0 auto; padding: 1rem; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.2rem; border-bottom: 1px solid #ccc; margin-top: 2.2rem; }
nav a { color: #005a8d; margin-right: .9rem; white-space: nowrap; display: inline-block; }
p, li { overflow-wrap: anywhere; }
li { margin: .3rem 0; }
.warnings { border-left: 4px solid #d55e00; background: #fdf3ec; padding: .4rem 1rem .4rem 2rem; }
.scroll { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .12rem .6rem; text-align: right; white-space: nowrap; }
thead th { white-space: normal; vertical-align: bottom; border-bottom: 1px solid #1a1a1a; }
tr > th:first-child { text-align: left; font-weight: normal; white-space: normal; min-width: 9rem; max-width: 22rem; }
tr > th[colspan] { font-weight: 600; padding-top: .6rem; border-bottom: 1px solid #ddd; white-space: normal; }
img { max-width: 100%; height: auto; display: block; margin: 1rem 0; }
summary { cursor: pointer; color: #005a8d; margin: .6rem 0; }
pre { background: #f4f4f4; padding: .6rem; white-space: pre-wrap; overflow-wrap: anywhere; }
"""
_PIXELS_PER_INCH = 96


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def items(texts: Iterable[object], kind: str = "") -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{escape(str(text))}</li>" for text in texts) + "</ul>"


def folded(summary: str, content: str) -> str:
    """`content` is HTML already."""
    return f"<details><summary>{escape(summary)}</summary>\n{content}</details>"


def preformatted(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def image(figure: Picture, description: str) -> str:
    content = base64.b64encode(figure._repr_png_()).decode()
    width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
    return f'<img alt="{escape(description)}" width="{width}" src="data:image/png;base64,{content}">'


def document(title: str, sections: dict[str, list[str]]) -> str:
    """`sections` maps a heading to parts that are HTML already. An empty section is left out."""
    shown = {heading: parts for heading, parts in sections.items() if parts}
    links = " ".join(f'<a href="#s{number}">{escape(heading)}</a>' for number, heading in enumerate(shown))
    body = [
        f'<h2 id="s{n}">{escape(heading)}</h2>\n' + "\n".join(parts) for n, (heading, parts) in enumerate(shown.items())
    ]
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n<link rel="icon" href="data:,">',
            f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{escape(title)}</h1>\n<nav>{links}</nav>",
            *body,
            "</body>\n</html>\n",
        ]
    )
