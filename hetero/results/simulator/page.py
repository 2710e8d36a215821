"""The what-if page as one file. Names reach it only as data, which its script shows as text."""

import base64
import hashlib
import json
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from typing import Any

from hetero.errors import ConvergenceWarning, HeteroWarning


def simulator_page(contents: dict[str, Any], title: str, about: str, doubts: Sequence[HeteroWarning]) -> str:
    folder = files("hetero.results.simulator")
    body, script, style = ((folder / f"page.{kind}").read_text("utf-8") for kind in ("html", "js", "css"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # The browser then runs this one script, and fetches nothing.
    policy = f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; img-src data:"
    converged = not any(isinstance(doubt, ConvergenceWarning) for doubt in doubts)
    record = contents | {"about": about, "warnings": list(map(str, doubts)), "converged": converged}
    data = json.dumps(record, allow_nan=False).replace("<", "\\u003c")  # or a name could close its element
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n<link rel="icon" href="data:,">',
            f"<title>{escape(title)}</title>\n<style>\n{style}</style>\n</head>\n<body>\n<h1>{escape(title)}</h1>",
            body,
            f'<script type="application/json" id="contents">{data}</script>',
            f"<script>{script}</script>\n</body>\n</html>\n",
        ]
    )
