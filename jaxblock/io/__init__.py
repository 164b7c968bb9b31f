"""Readers: a file in, a model out."""

from __future__ import annotations

import importlib
import inspect
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxblock.io.text import FormatError, PathLike, plain_name, read_text, records

if TYPE_CHECKING:
    from jaxblock.models.base import Model

__all__ = ["FormatError", "read"]


class _Format(NamedTuple):
    """The format `name` is read by `read_name` in `module`, which is imported when needed."""

    module: str
    suffixes: tuple[str, ...]


_FORMATS = {
    "flow": _Format("flow", ()),
    "tntp": _Format("tntp.reader", (".tntp",)),
    "mnetgen": _Format("mnetgen", (".nod", ".arc", ".sup", ".mut")),
    "table": _Format("table", (".csv", ".tsv")),
    "mps": _Format("mps.reader", (".mps", ".qps", ".dec")),
    "lp": _Format("mps.reader", (".lp",)),
    "smps": _Format("smps.reader", (".cor", ".core", ".tim", ".time", ".sto", ".stoch")),
    "sdpa": _Format("sdpa", (".dat-s", ".sdpa")),
}


def read(path: PathLike, **options: Any) -> Model:
    """Read a model, telling the format from the file's name or else from its content.

    The file may be compressed, and may be any one of a set that belongs together.

    Args:
        options: `objective` for flow, TNTP and table files; `toll_factor` and `distance_factor`
            for TNTP; `relax` for MPS, LP and SMPS; `scenarios`, `seed` and `inherit` for SMPS; and
            for a set of files `companions`, such as `{"trips": path}`, to name any of them.

    Raises:
        FormatError: with the file, the line and the cause.
    """
    if not Path(path).is_file():
        raise FormatError(path, None, "not a file" if Path(path).exists() else "no such file")
    name = Path(plain_name(path))
    by_name = (kind for kind, known in _FORMATS.items() if name.suffix.lower() in known.suffixes)
    kind = next(by_name, None) or _format_of_content(path)
    reader = getattr(
        importlib.import_module(f"jaxblock.io.{_FORMATS[kind].module}"), f"read_{kind}"
    )
    _, *known = inspect.signature(reader).parameters
    if unknown := [option for option in options if option not in known]:
        cause = f"the option {unknown[0]} does not apply to the {kind} format"
        raise FormatError(path, None, f"{cause}, which takes {', '.join(known) or 'none'}")
    return reader(path, **options)


def _format_of_content(path: PathLike) -> str:
    text = read_text(path)
    head = text[: 2**16]
    if re.search(r"(?i)<NUMBER OF", head):
        return "tntp"
    if re.search(r"(?im)^ROWS[ \t]*$", head):
        return "mps"
    if re.search(r"(?im)^\s*(subject\s+to|such\s+that|s\.t\.|st)\s*$", head):
        return "lp"
    if re.search(r"(?i)\bvalue\b", head) and re.search(r"(?i)\bprotection\b", head):
        return "table"
    # Both remaining formats open with a count. SDPA's lines end up five numbers long.
    rows = [words for _, words in records(head, "#") if words[0][0] not in '"*']
    if rows and re.fullmatch(r"[-+]?\d[\d.]*", rows[0][0]):
        widths = [len(words) for words in rows[3:]]
        return "sdpa" if widths.count(5) > widths.count(4) + widths.count(3) else "flow"
    suffixes = ", ".join(known.suffixes[0] for known in _FORMATS.values() if known.suffixes)
    raise FormatError(path, None, f"unknown format: not a flow network, nor any of {suffixes}")
