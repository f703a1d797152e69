"""The proving ground's command line. apps/prove.sh starts it."""

import argparse
import dataclasses
import json
import logging
import multiprocessing
import os
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from proving import bands, bounds, flaws, scoreboard, stopping, studies, trial
from proving.draw import draw

SAVED = Path(__file__).with_name("scoreboard.json")
CASES = 405
AUDITED = 999  # Only some of these seeds give a case that an audit counts.


def _quieten() -> None:
    torch.set_num_threads(1)
    logging.getLogger("flexplore").setLevel(logging.ERROR)


def _outcome(seed: int, only: Sequence[str]) -> trial.Outcome | None:
    case = draw(seed)
    rows = {f"{factor}: {level}" for factor, levels in case.factors().items() for level in levels}
    return trial.run(case)[0] if rows >= set(only) else None


def outcomes_of(seeds: Sequence[int], jobs: int, only: Sequence[str] = ()) -> list[trial.Outcome]:
    outcomes = []
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _quieten) as pool:
        for done, outcome in enumerate(pool.map(_outcome, seeds, [only] * len(seeds)), 1):
            outcomes += [outcome] if outcome else []
            if done % 50 == 0:
                print(f"{done} of {len(seeds)} cases", file=sys.stderr, flush=True)
    return outcomes


def read_board(file: Path) -> scoreboard.Board:
    try:
        board = json.loads(file.read_text("utf-8-sig"))
        if board["format_version"] != scoreboard.FORMAT_VERSION:
            raise ValueError(f"its format version is {board['format_version']!r}")
        scoreboard.table_of(board)
    except OSError as error:
        raise argparse.ArgumentTypeError(f"{file}: {error.strerror}") from error
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        expected = f"a scoreboard of format version {scoreboard.FORMAT_VERSION}"
        raise argparse.ArgumentTypeError(f"{file} is not {expected}: {error}") from error
    return dict(board)


def show_board(arguments: argparse.Namespace) -> None:
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.cases)
    outcomes = outcomes_of(seeds, arguments.jobs, arguments.only)
    if not outcomes:
        print("no case is in all the rows that --only names", file=sys.stderr)
        sys.exit(2)
    board = scoreboard.board_of(outcomes, not arguments.overall)
    print(scoreboard.table_of(board, arguments.beside))
    for name in "failure", "stalled", "silently_wrong":
        print(f"{name.replace('_', ' ')}:", *(o.seed for o in outcomes if getattr(o, name)))
    if arguments.json:
        arguments.json.write_text(json.dumps(board) + "\n")
    if arguments.outcomes:
        lines = (json.dumps(dataclasses.asdict(outcome)) + "\n" for outcome in outcomes)
        arguments.outcomes.write_text("".join(lines))


def replay(arguments: argparse.Namespace) -> None:
    from proving.picture import draw_run  # The board's workers need not load Matplotlib.

    _quieten()
    case = draw(arguments.seed)
    outcome, session = trial.run(case)
    described = {"plant": case.plant.name, "flaws": case.flaws, "ramp": case.ramp}
    for name, value in (described | dataclasses.asdict(outcome)).items():
        print(f"{name}: {value}")
    if session is None:
        return
    truth = {f"p[{i}]": value for i, value in enumerate(case.truth)}
    for e in (e for e in session.estimates if e.name in truth):
        print(f"{e.name}: {e.value:.5g} ± {e.standard_error:.2g} for {truth[e.name]:.5g}")
    file = arguments.picture or Path(f"case-{case.seed}.png")
    draw_run(case, session, file)
    print(f"picture: {file}")


def show_study(arguments: argparse.Namespace) -> None:
    _quieten()
    seeds = range(arguments.first_seed, arguments.first_seed + max(1, arguments.cases))
    print(studies.table_of([studies.STUDIES[arguments.name](seed) for seed in seeds]))


def show_audit(arguments: argparse.Namespace) -> None:
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.cases)
    with ProcessPoolExecutor(
        arguments.jobs, multiprocessing.get_context("spawn"), _quieten
    ) as pool:
        verdicts = [verdict for verdict in pool.map(arguments.audit.run, seeds) if verdict]
    print(arguments.audit.table_of(verdicts))
    if arguments.outcomes:
        lines = (json.dumps(dataclasses.asdict(verdict)) + "\n" for verdict in verdicts)
        arguments.outcomes.write_text("".join(lines))


def _natural(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text} is not a whole number from 0 up")
    return int(text)


def _writable(text: str) -> Path:
    """Says so before the work."""
    file = Path(text)
    if file.is_dir() or not os.access(file.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"{file} cannot be written")
    return file


def main() -> None:
    parser = argparse.ArgumentParser("apps/prove.sh", description="The proving ground.")
    commands = parser.add_subparsers(required=True)
    board = commands.add_parser("board", help="run the cases, and print the scoreboard")
    board.set_defaults(run=show_board)
    found = commands.add_parser("findings", help="count the flaws that are named and covered")
    found.set_defaults(run=show_audit, audit=flaws)
    until = commands.add_parser("until", help="count the runs that stop when they should")
    until.set_defaults(run=show_audit, audit=stopping)
    kept = commands.add_parser("bounds", help="count the runs that keep their state bounds")
    kept.set_defaults(run=show_audit, audit=bounds)
    held = commands.add_parser(
        "bands", help="count the frequencies at which a band holds the truth"
    )
    held.set_defaults(run=show_audit, audit=bands)
    cores = len(os.sched_getaffinity(0))
    for command, cases in (
        (board, CASES),
        (found, AUDITED),
        (until, AUDITED),
        (kept, AUDITED),
        (held, CASES),
    ):
        add = command.add_argument
        add("--cases", type=_natural, default=cases)
        add("--first-seed", type=_natural, default=0, help="tune from 1000, and report from 0")
        add("--outcomes", type=_writable, metavar="FILE", help="write a JSON line for each case")
        add("--jobs", type=lambda text: max(1, _natural(text)), default=cores)
    add = board.add_argument
    add("--only", action="append", default=[], metavar="ROW", help="such as 'job: fit'")
    add("--overall", action="store_true", help="leave out the rows of the factors")
    add("--beside", type=lambda name: read_board(Path(name)), default=str(SAVED), metavar="FILE")
    add("--json", type=_writable, metavar="FILE", help="write the board, as --beside reads it")
    case = commands.add_parser("replay", help="run one case, and draw it")
    case.set_defaults(run=replay)
    case.add_argument("seed", type=_natural)
    case.add_argument("--picture", type=_writable, metavar="FILE", help="default: case-SEED.png")
    study = commands.add_parser("study", help="put one question to the estimator")
    study.set_defaults(run=show_study)
    study.add_argument("name", choices=studies.STUDIES)
    study.add_argument("--cases", type=_natural, default=20)
    study.add_argument("--first-seed", type=_natural, default=0)
    arguments = parser.parse_args()
    arguments.run(arguments)
