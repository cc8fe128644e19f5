"""One self-contained HTML page. Every piece escapes the text that it is given, unless that is `Html`."""

import base64
import html
import io
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from seizure_tf.reports.plots import save_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; margin-bottom: .3rem }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #d8dee6 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; margin: .6rem 0; font-size: .92rem; font-variant-numeric: tabular-nums;
        overflow-wrap: normal }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #e6eaef }
th:first-child, td:first-child { text-align: left }
th { background: #f2f5f8 }
figure { margin: 1rem 0 }
img { max-width: 100%; height: auto }
figcaption, footer { color: #566273; font-size: .88rem }
footer { margin-top: 3rem }
.notice { background: #fff6e0; border-left: 4px solid #e0a020; padding: .4rem .8rem }
"""
_PIXELS_PER_INCH = 96
_SHARPNESS = 1.5


class Html(str):
    """Markup that is safe to put in a page as it is."""

    __slots__ = ()


def escape(value: object) -> Html:
    return value if isinstance(value, Html) else Html(html.escape(str(value)))


def join(*parts: object) -> Html:
    """A part that is None is left out."""
    return Html("\n".join(escape(part) for part in parts if part is not None))


def heading(text: object, level: int = 2) -> Html:
    return Html(f"<h{level}>{escape(text)}</h{level}>")


def paragraph(text: object) -> Html:
    return Html(f"<p>{escape(text)}</p>")


def notice(text: object) -> Html:
    """A paragraph that stands out, for a limit that the reader must not miss."""
    return Html(f'<p class="notice">{escape(text)}</p>')


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> Html:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head = line("th", header) if header else ""
    return Html(f'<div class="scroll"><table>{head}{"".join(line("td", row) for row in rows)}</table></div>')


def figure(plot: "Figure", caption: str) -> Html:
    png = io.BytesIO()
    save_figure(plot, png, format="png", dpi=_PIXELS_PER_INCH * _SHARPNESS)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    width = round(plot.get_figwidth() * _PIXELS_PER_INCH)
    return Html(
        f'<figure><img src="{source}" width="{width}" alt="{escape(caption)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def page(title: str, *parts: object) -> str:
    """The whole document. Its policy lets it load nothing and run no script."""
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
{heading(title, 1)}
{join(*parts)}
<footer>Made by seizure-tf. Research software, not a medical device.</footer>
</body>
</html>
"""
