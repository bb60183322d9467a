"""Results as pandas frames, HTML tables and plots. Both libraries load on first use."""

import html
from collections.abc import Iterable, Mapping
from typing import Any

from hovtcs.models.inputs.errors import InputError, brief, suggestion

_MOST_SHOWN = 40


def overview(result: Any) -> Any:
    """A row for the objective, each design variable and each result."""
    import pandas as pd

    parts = {"objective": {"objective": result.objective}, "design": result.design, "results": result.results}
    rows = [
        (key, part, value, result.labels.get(key, ""))
        for part, values in parts.items()
        for key, value in values.items()
    ]
    return (
        pd.DataFrame(rows, columns=["key", "part", "value", "label"]).astype({"value": float}).set_index("key")
    )


def family(families: Mapping[str, Any], name: str) -> Any:
    """One variable or report by its own indices. The name of its block may be left out."""
    import pandas as pd

    ending = [full for full in families if full.endswith(f".{name}")]
    for full in (name, f"report.{name}", f"upper.{name}", f"lower.{name}", *ending * (len(ending) == 1)):
        if full in families:
            sets, indices, values = (families[full][key] for key in ("sets", "indices", "values"))
            index = (
                pd.MultiIndex.from_tuples(map(tuple, indices), names=[each or None for each in sets])
                if sets
                else None
            )
            index = index.get_level_values(0) if index is not None and len(sets) == 1 else index
            return pd.DataFrame({full.rpartition(".")[2]: values}, index=index, dtype=float)
    known = dict.fromkeys(full.partition(".")[2] or full for full in families)
    raise InputError(f"The result has no variable or report {brief(name)}. {suggestion(str(name), known)}")


def page(heading: str, frame: Any, remarks: Iterable[str | None]) -> str:
    """For a notebook. Users' text stays text, and MathJax leaves its dollar signs alone."""
    table = ""
    if len(frame):
        table = frame.to_html(
            max_rows=_MOST_SHOWN, na_rep="–", float_format="{:,.8g}".format, index_names=False
        )
    texts = "".join(f"<p>{html.escape(text)}</p>" for text in dict.fromkeys(remarks) if text)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(heading)}</b></p>{table}{texts}</div>'
    )


def plot(result: Any, name: str | None, axes: Any) -> Any:
    import matplotlib.pyplot as plt
    import pandas as pd

    if name is not None:
        frame = result.to_frame(name)
        frame = frame.iloc[:, 0].unstack() if frame.index.nlevels == 2 else frame
    elif result.history:
        frame = pd.DataFrame(map(vars, result.history), dtype=float).set_index("generation")[["best"]]
    else:
        frame = pd.DataFrame({"design": result.design}, dtype=float)
    if frame.dropna(how="all").empty:
        raise InputError(
            f"There is nothing to plot: the result is {result.status}. {result.reason or ''}".strip()
        )
    is_history = name is None and bool(result.history)
    # Outside the settings, whose end would undo what a notebook's backend sets as it starts.
    figure = plt.figure(layout="constrained") if axes is None else axes.figure
    with plt.rc_context({"text.usetex": False, "text.parse_math": False}):
        kind = "line" if is_history or len(frame) > _MOST_SHOWN else "bar"
        axes = frame.plot(
            kind=kind,
            ax=axes or figure.add_subplot(),
            legend=frame.shape[1] > 1,
            rot=0 if kind == "line" or len(frame) < 7 else 90,
        )
        axes.set_ylabel(
            result.labels.get("objective") if is_history else result.labels.get(name, name or "Design")
        )
        axes.yaxis.set_major_formatter(lambda value, _: f"{round(value, 12) + 0:,.10g}")
        axes.figure.draw_without_rendering()  # makes the ticks while these settings hold
    return axes
