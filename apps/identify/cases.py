"""The public data sets, and the models and settings that are fitted to each."""

from dataclasses import dataclass

from plants import COULOMB, DRIVE, DUFFING, EXTENDED_DUFFING, TANKS, Plant


@dataclass(frozen=True)
class Test:
    """The published scores are those that Champneys et al. collect, in arXiv 2405.10779."""

    file: str
    linear: float
    best: float


@dataclass(frozen=True)
class DataSet:
    name: str  # a folder with train.csv and the tests, whose columns are t, u and the output
    output: str
    settle: int
    unit: str
    scale: float  # from the files' unit to that of the scores
    tests: tuple[Test, ...]
    peer_decay: float  # jax-sysid's penalty on a network's weights


@dataclass(frozen=True)
class Case:
    data: DataSet
    model: str
    plant: Plant | None = None  # else the built-in network
    states: int = 2
    integrator: str | None = None
    linear_hold: bool = False
    flags: tuple[str, ...] = ()


_TANKS = DataSet("tanks", "y", 50, "V", 1, (Test("test.csv", 0.588, 0.191),), 1e-3)
_EMPS = DataSet("emps", "q", 20, "mm", 1e3, (Test("test.csv", 5.53, 2.64),), 1e-8)
_SILVERBOX_TESTS = (Test("test_multisine.csv", 6.96, 0.30), Test("test_arrow.csv", 14.4, 0.26))
_SILVERBOX = DataSet("silverbox", "y", 50, "mV", 1e3, _SILVERBOX_TESTS, 1e-8)

CASES = {
    f"{case.data.name}-{case.model}": case
    for case in [
        Case(_TANKS, "network"),
        Case(
            _TANKS,
            "overflow",
            TANKS,
            integrator="rk4",
            flags=("--start", "5,5", "--horizon", "1024"),
        ),
        Case(_EMPS, "network"),
        Case(_EMPS, "coulomb", COULOMB, integrator="euler", flags=("--horizon", "2000")),
        Case(_EMPS, "friction", DRIVE, integrator="euler", flags=("--horizon", "2000")),
        Case(_SILVERBOX, "network", states=3, linear_hold=True),
        Case(_SILVERBOX, "duffing", DUFFING, integrator="adaptive", linear_hold=True),
        Case(_SILVERBOX, "duffing-rk4", DUFFING, integrator="rk4", linear_hold=True),
        Case(_SILVERBOX, "extended", EXTENDED_DUFFING, integrator="rk4", linear_hold=True),
    ]
}
