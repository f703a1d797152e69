"""Sums outcomes up as figures with their sampling errors, and holds two boards together."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from proving.case import Array
from proving.trial import Outcome

FORMAT_VERSION = 1
RESAMPLES = 400
Z = 1.96
# A bootstrap of fewer cases says too little of the sampling error to fail a test.
FEWEST_RESAMPLED = 10

# A figure has `value`, `cases`, and `low` and `high`, between which it lies with 95% confidence.
Figure = dict[str, float]
Board = dict[str, Any]


@dataclass(frozen=True)
class Column:
    name: str
    entry: Callable[[Outcome], Any]  # None if the case does not count
    statistic: Callable[[Array], Any] | None = None  # without one, the share of the cases
    style: str = ".1%"
    worse: int = 1  # the direction in which it gets worse, or 0 for a time


def _geometric_mean(values: Array) -> Any:
    return np.exp(np.log(values).mean())


def _excess(outcome: Outcome) -> float | None:
    return outcome.reach if outcome.reach is not None and outcome.reach > 1 else None


COLUMNS = [
    Column("failed", lambda o: bool(o.failure)),
    Column("stalled", lambda o: o.stalled),
    Column("lost steps", lambda o: o.lost, np.mean),
    Column("left bounds", lambda o: None if o.reach is None else o.reach > 1),
    Column("by", _excess, _geometric_mean, ".2f"),
    Column("silently wrong", lambda o: o.silently_wrong),
    Column(
        "coverage",
        lambda o: (o.covering, o.intervals) if o.intervals else None,
        lambda pairs: pairs[:, 0].sum() / pairs[:, 1].sum(),
        worse=-1,
    ),
    Column("false alarms", lambda o: o.false_alarm),
    Column("over by hand", lambda o: o.error / o.error_by_hand, _geometric_mean, ".2f"),
    Column("over binary", lambda o: o.over_binary, _geometric_mean, ".2f"),
    Column("over 1.5", lambda o: None if o.over_binary is None else o.over_binary > 1.5),
    Column("step (us)", lambda o: o.step_seconds and 1e6 * o.step_seconds, np.median, ".0f", 0),
]


def figure_of(column: Column, outcomes: Sequence[Outcome]) -> Figure | None:
    """A share has Wilson's interval, and any other figure that of a bootstrap over the cases."""
    entries = np.array([e for e in map(column.entry, outcomes) if e is not None], float)
    if (count := len(entries)) == 0:
        return None
    if column.statistic is None:
        value = entries.mean()
        middle = count * value + Z * Z / 2
        half = Z * math.sqrt(count * value * (1 - value) + Z * Z / 4)
        low, high = (middle - half) / (count + Z * Z), (middle + half) / (count + Z * Z)
    else:
        value = column.statistic(entries)
        draws = np.random.default_rng(0).integers(count, size=(RESAMPLES, count))
        low, high = np.quantile([column.statistic(entries[draw]) for draw in draws], [0.025, 0.975])
    ends = {"value": value, "low": low, "high": high}
    return {name: float(f"{end:.4g}") for name, end in ends.items()} | {"cases": count}


def board_of(outcomes: Sequence[Outcome], by_factor: bool = True) -> Board:
    groups = {"all": list(outcomes)}
    for factor in outcomes[0].factors if by_factor else ():
        for level in sorted({level for o in outcomes for level in o.factors[factor]}):
            groups[f"{factor}: {level}"] = [o for o in outcomes if level in o.factors[factor]]
    rows = {
        name: {c.name: figure for c in COLUMNS if (figure := figure_of(c, group))}
        for name, group in groups.items()
    }
    return {"format_version": FORMAT_VERSION, "seeds": [o.seed for o in outcomes], "rows": rows}


def setbacks(board: Board, earlier: Board) -> Iterator[str]:
    """The overall figures, other than time, that are worse by more than their sampling error."""
    for column in COLUMNS:
        now, then = (b["rows"]["all"].get(column.name) for b in (board, earlier))
        if not column.worse or not then or (column.statistic and then["cases"] < FEWEST_RESAMPLED):
            continue
        if not now:
            if column.entry is not _excess:  # which is absent if no run has left its bounds
                yield f"{column.name} was not measured"
            continue
        limit = then["high" if column.worse > 0 else "low"]
        if column.worse * (now["value"] - limit) > 0:
            yield f"{column.name} is {now['value']:{column.style}}, beyond {limit:{column.style}}"


def _cell(column: Column, figure: Figure | None) -> str:
    if figure is None:
        return ""
    margin = (figure["high"] - figure["low"]) / 2
    return f"{figure['value']:{column.style}} ±{margin:{column.style}}".replace("% ", " ")


def table_of(board: Board, earlier: Board | None = None) -> str:
    """In Markdown. Each row of the earlier board follows that of the same name."""
    lines = [["", "cases", *(column.name for column in COLUMNS)]]
    for name, row in board["rows"].items():
        for label, figures in (name, row), ("  earlier", earlier and earlier["rows"].get(name)):
            if figures:
                cells = (_cell(column, figures.get(column.name)) for column in COLUMNS)
                lines.append([label, str(figures["failed"]["cases"]), *cells])
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, cells, widths))} |" for cells in lines)
