"""Draws one run: its states with their readings, and its inputs."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from proving.case import Case
from proving.jobs import Session


def draw_run(case: Case, session: Session, file: Path) -> None:
    record, inputs = session.record, len(case.low)
    figure = Figure(figsize=(11, 1 + 1.7 * (case.states + inputs)), layout="constrained")
    panels = figure.subplots(case.states + inputs, squeeze=False, sharex=True)[:, 0]
    steps = np.arange(len(record.states))
    for k, panel in enumerate(panels[: case.states]):
        if k in case.measured:
            panel.plot(record.readings[:, case.measured.index(k)], ".", c="0.6", ms=2, label="read")
        panel.plot(record.states[:, k], lw=1, label="true")
        panel.set_ylabel(f"x{k}")
    for level in case.fenced if case.fence != "none" else ():
        panels[case.plant.sensors[0]].axhline(level, c="tab:red", lw=1)
    for j, panel in enumerate(panels[case.states :]):
        panel.step(steps, record.sent[:, j], where="post", lw=1, label="sent")
        panel.step(steps, record.acting[:, j], where="post", lw=0.7, label="acting")
        panel.set_ylabel(f"u{j}")
    if session.learned:
        lost = steps[~np.array(session.learned)]
        panels[-1].plot(lost, record.sent[lost, -1], "x", c="tab:red", ms=3, label="not learned")
    for panel in panels[case.plant.sensors[0]], panels[-1]:
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    panels[-1].set_xlabel("step")
    figure.suptitle(f"Case {case.seed}: {case.plant.name}, {case.model}, {case.job}")
    figure.savefig(file)
