"""The report as one page, with no script and nothing fetched."""

from __future__ import annotations

import base64
import functools
import io
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any
from urllib.parse import quote

from matplotlib.figure import Figure

from pybridge.papers import journal

_PIXELS_PER_INCH = 130
_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: white; max-width: 60rem;
  margin: 2rem auto; padding: 0 1rem }
h2 { border-top: 2px solid #222; margin-top: 3rem; padding-top: 1rem }
a { color: #0062a0 } small, figcaption { color: #555; font-size: .85rem }
img { max-width: 100%; height: auto } dd img { display: block; margin: .3rem 0 }
.figures { display: flex; flex-wrap: wrap; gap: 1.5rem } figure { margin: 0 }
.wide, pre { overflow-x: auto } table { border-collapse: collapse; width: 100%; font-size: .9rem }
th, td { text-align: left; vertical-align: top; padding: .45rem; border-bottom: 1px solid #ddd }
td:first-child { width: 42% } td:last-child { font-weight: 600 }
.holds { background: #dff2ea } .differs { background: #fde3d0 } .undetermined { background: #eee }
"""


def tally(verdicts: Sequence[str]) -> str:
    counts = (f"{v} {verdicts.count(v)}" for v in ("holds", "differs", "undetermined"))
    return f"{len(verdicts)} claims ({', '.join(counts)})"


def whole(sections: Mapping[str, str], claims: Sequence[Mapping[str, str]]) -> str:
    contents = "".join(
        f'<li><a href="#{escape(name)}">{escape(name)}</a>: '
        f"{tally([claim['verdict'] for claim in claims if claim['paper'] == name])}</li>"
        for name in sections
    )
    body = "\n".join(sections.values())
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Papers, redrawn and checked</title><style>{_CSS}</style></head><body>
<h1>Papers, redrawn and checked</h1>
<p>pybridge computed each figure and verdict from the paper's equations. A claim <b>holds</b> if it
meets the criterion under it, <b>differs</b> if the equations give something else, and is
<b>undetermined</b> if the computation cannot tell. A sample of parameters is evidence, not proof.
All the claims are in <a href="claims.csv">claims.csv</a>.</p>
<ul>{contents}</ul>
{body}
</body></html>
"""


def section(record: Mapping[str, Any]) -> str:
    equations = "".join(
        f"<dt>{escape(title)}</dt><dd>{''.join(map(_equation, lines))}</dd>"
        for title, lines in record["equations"].items()
    )
    models = "\n\n".join(f"[{name}] {text}" for name, text in record["models"].items())
    versions = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    figures = "\n".join(_figure(record["name"], figure) for figure in record["figures"])
    claims = "\n".join(map(_claim, record["claims"]))
    return f"""<section id="{escape(record["name"])}"><h2>{escape(record["title"])}</h2>
<p>{escape(record["citation"])}</p><p>{escape(record["choices"])}</p>
<p><small>Engine: {escape(record["engine"])}. Versions: {escape(versions)}.</small></p>
<h3>Equations</h3><dl>{equations}</dl>
<details><summary>The models and values as run</summary><pre>{escape(models)}</pre></details>
<h3>Figures</h3><div class="figures">{figures}</div>
<h3>Claims</h3><div class="wide"><table>
<tr><th>Claim and criterion</th><th>Published</th><th>Computed</th><th>Verdict</th></tr>
{claims}</table></div></section>"""


@functools.cache
def _equation(latex: str) -> str:
    """Typeset as outlines, which need no font and no script."""
    buffer = io.BytesIO()
    with journal.style():
        figure = Figure()
        figure.text(0, 0, f"${latex}$", fontsize=14, math_fontfamily="cm")
        figure.savefig(
            buffer, format="svg", bbox_inches="tight", pad_inches=0.02, metadata={"Date": None}
        )
    source = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(latex)}" src="data:image/svg+xml;base64,{source}">'


def _figure(paper: str, figure: Mapping[str, Any]) -> str:
    stem, caption = quote(f"{paper}/{figure['name']}"), escape(figure["caption"])
    width, height = (round(inches * _PIXELS_PER_INCH) for inches in figure["size"])
    return (
        f'<figure style="max-width: {width}px">'
        f'<img src="{stem}.png" alt="{caption}" width="{width}" height="{height}">'
        f'<figcaption>{caption} <a href="{stem}.pdf">PDF</a> · <a href="{stem}.csv">table</a>'
        "</figcaption></figure>"
    )


def _claim(claim: Mapping[str, str]) -> str:
    text = {column: escape(value) for column, value in claim.items()}
    return (
        "<tr><td>{claim}<br><small>{criterion}</small></td><td>{published}</td>"
        '<td>{computed}</td><td class="{verdict}">{verdict}</td></tr>'
    ).format(**text)
