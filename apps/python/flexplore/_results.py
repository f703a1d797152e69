"""What several results share."""

import html
from dataclasses import InitVar, dataclass, field
from typing import Any, Literal

from flexplore._arrays import Array, doubles


@dataclass(frozen=True)
class Estimate:
    """One trainable number, such as "mass" or "net.0.weight[2,1]"."""

    name: str
    value: float
    standard_error: float  # infinite if the parameter is not identified
    identified: bool
    # It is no field, so that dataclasses.astuple gives four values to unpack.
    role: InitVar[Literal["physical", "weight"]] = "physical"

    def __post_init__(self, role: str) -> None:
        object.__setattr__(self, "role", role)


@dataclass(frozen=True)
class Finding:
    """A term that the plant has, and the module lacks."""

    kind: str  # such as "dry-friction"; docs/findings.md lists them
    where: str  # such as "the rate of state 1"
    size: float  # in the units of that place; a delay or a lag is in steps
    standard_error: float
    estimates: list[Estimate]  # the module's parameters, with the term allowed for
    tied: bool  # it is another account of the finding before it, and fits about as well
    # The term against what it depends on. They are empty for one that is only a number.
    x: Array = field(compare=False, repr=False)
    y: Array = field(compare=False, repr=False)


def findings_from(entries: list[tuple[Any, ...]]) -> list[Finding]:
    return [
        Finding(kind, where, size, error, [Estimate(*e) for e in own], tied, doubles(x), doubles(y))
        for kind, where, size, error, own, tied, x, y in entries
    ]


@dataclass(frozen=True)
class Roles:
    """The module's trainable tensors, as the keywords of these names take them."""

    physical: list[str]  # constants of the plant, whose values mean something by themselves
    weights: list[str]  # of a network


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of a log or of a plan. NaN is a missing value."""

    time: Array  # [N]
    values: Array  # [N, states], or the readings of sensors
    inputs: Array  # [N, inputs]; each is held until the next row


def rows_from(times: bytes, values: bytes, columns: int, inputs: int) -> Rows:
    table = doubles(values).reshape(-1, max(columns + inputs, 1))
    return Rows(doubles(times), table[:, :columns], table[:, columns:])


def framed(page: str) -> str:
    """A frame keeps the page's styles out of the notebook."""
    return (
        f'<iframe sandbox srcdoc="{html.escape(page)}" title="flexplore report" '
        'style="width: 100%; height: 45em; border: none; resize: vertical"></iframe>'
    )


@dataclass(frozen=True, eq=False, repr=False)
class Reported:
    """A result that prints as a table, and that a notebook shows as its report."""

    text: str = field(kw_only=True)
    html: str = field(kw_only=True)  # a whole page, which needs no other file
    warnings: list[str] = field(kw_only=True)  # reasons not to trust the result
    roles: Roles = field(kw_only=True)

    def __repr__(self) -> str:
        return "\n".join([*(f"warning: {warning}" for warning in self.warnings), self.text])

    def _repr_html_(self) -> str:
        return framed(self.html)
