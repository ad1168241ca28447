"""How results and models are shown: one line as text, and a small table in a notebook.

Both take the fields of a reply. All text is escaped, since names come from the caller's data.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from widecov.errors import listing
from widecov.typing import Standing
from widecov.vocabulary.outputs import OUTPUTS

_Fields = Mapping[str, Any]

_APPLIED = {"transform": "none", "standardize": False, "robust": False, "periods": 1}
_LONGEST_NAME, _LONGEST_MESSAGE = 40, 600
_CELL = 'style="text-align: left; vertical-align: top"'


def one_line(title: str, fields: _Fields, *details: str) -> str:
    """Return a `repr`: the method, the size, any `details`, the outputs and the warnings' codes.

    It is ASCII, so that any console can print it.
    """
    outputs = [name for name in OUTPUTS if fields.get(name) is not None]
    size = f"{fields.get('n_samples')} x {fields['n_variables']}"
    if "n_problems" in fields:
        size = f"{fields['n_problems']} problems of {fields['n_variables']} variables"
    codes = [*dict.fromkeys(each["code"] for each in fields.get("warnings", ()))]
    parts = [", ".join(filter(None, (fields.get("method"), size))), *details]
    parts += [listing(outputs, limit=6), f"warnings: {listing(codes, limit=5)}" if codes else ""]
    return f"<{title}: {'; '.join(filter(None, parts))}>"


def scored_label(row: Standing) -> str:
    """Return a compared method's label with its held-out log-likelihood, as "oas (-1.42)"."""
    score = "failed" if row["log_likelihood"] is None else f"{row['log_likelihood']:.4g}"
    return f"{row['label']} ({score})"


def as_html(title: str, fields: _Fields, *tables: str) -> str:
    """Return a notebook's view of a result or a model, with any other `tables` below it."""
    rows = [(label, text) for label, text in _facts(fields) if text]
    rows += [
        (f"warning: {each['code']}", _cut(each["message"], _LONGEST_MESSAGE))
        for each in fields.get("warnings", ())
    ]
    if "warnings" in fields and not fields["warnings"]:
        rows.append(("warnings", "none"))
    # The classes keep MathJax from taking a name with dollar signs for a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{escape(title)}</strong>'
        f"{html_table(rows)}{''.join(tables)}</div>"
    )


def html_table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """Return an HTML table of these cells, each row headed by its first."""

    def line(cells: Sequence[object], headings: int) -> str:
        tags = ("th" if place < headings else "td" for place in range(len(cells)))
        pairs = zip(tags, map(_as_text, cells), strict=True)
        return f"<tr>{''.join(f'<{t} {_CELL}>{escape(text)}</{t}>' for t, text in pairs)}</tr>"

    head = f"<thead>{line(header, len(header))}</thead>" if header else ""
    return f"<table>{head}<tbody>{''.join(line(row, 1) for row in rows)}</tbody></table>"


def _facts(fields: _Fields) -> Iterable[tuple[str, str | None]]:
    """Yield each row of the view as a label and its text, which is empty where there is none."""
    for key in ("id", "version", "status", "error", "method", "validation"):
        yield key, _as_text(fields.get(key))
    counts = [key for key in ("n_problems", "n_samples", "n_variables") if key in fields]
    yield "shape", " × ".join(f"{fields[key]:,} {key[2:]}" for key in counts)
    names = fields.get("variables") or ()
    yield "variables", listing([_cut(name, _LONGEST_NAME) for name in names[:8]], len(names))
    applied = {
        key: fields[key] for key, usual in _APPLIED.items() if fields.get(key, usual) != usual
    }
    yield "options", _pairs(applied)
    for key in ("parameters", "diagnostics", "losses"):
        yield key, _pairs(fields.get(key) or {})
    present = (name for name in OUTPUTS if fields.get(name) is not None)
    yield "outputs", ", ".join(f"{name} ({_shape_of(fields[name])})" for name in present)
    items = fields.get("items") or ()
    failures = Counter(item["error"]["code"] for item in items if item["error"])
    yield "failed problems", _pairs(failures)
    warned = Counter(code for item in items for code in {w["code"] for w in item["warnings"]})
    yield "problems with warnings", _pairs(warned)


def _shape_of(output: Any) -> str:
    """Describe an output's shape, or name its parts if it is several arrays."""
    is_several = isinstance(output, dict)
    return ", ".join(output) if is_several else " × ".join(f"{size:,}" for size in output.shape)


def _pairs(values: _Fields) -> str:
    """List the entries of a dict that are single values, as "name = value"."""
    single = {key: own for key, own in values.items() if not isinstance(own, list | dict | None)}
    return ", ".join(f"{key} = {_as_text(value)}" for key, value in single.items())


def _as_text(value: object) -> str:
    """Write a cell: a float to four digits, and None as nothing."""
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _cut(text: str, most: int) -> str:
    """Return the text, cut short if it has more than `most` characters."""
    return text if len(text) <= most else text[:most] + "…"
