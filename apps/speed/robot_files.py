#!/usr/bin/env python3
"""Measures flexplore.Robot on arms that MuJoCo simulates.

robot_files.py times     steps, assess() and design, in calls of mj_step on the same arm
robot_files.py peer      fit beside MuJoCo's toolbox; needs pip install 'mujoco[sysid]'
robot_files.py explore   how well the saved file replays, after exploring and after a chirp
"""

import argparse
import contextlib
import io
import logging
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import servo_arm as arm
from servo_arm import DT, HOME, JOINTS, Array, Conditions, Rig

import flexplore

Found = dict[str, tuple[float, float]]  # each parameter's value, and half its 95% interval
ENCODERS = list(range(len(JOINTS)))


@contextlib.contextmanager
def written(text: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "arm.xml").write_text(text)
        yield file


def step_time(model: Any, data: Any) -> float:
    """Of mj_step, from this state and with this input."""
    times = []
    for _ in range(20):
        copy = mujoco.MjData(model)
        copy.qpos[:], copy.qvel[:], copy.ctrl[:] = data
        start = time.perf_counter()
        mujoco.mj_step(model, copy, 100)
        times.append((time.perf_counter() - start) / 100)
    return float(np.median(times))


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def explorer_of(robot: flexplore.Robot, seed: int, **options: Any) -> flexplore.Explorer:
    return flexplore.Explorer(robot, dt=DT, measured=ENCODERS, seed=seed, **arm.limits(), **options)


def time_five_joints(policy: str, seed: int) -> dict[str, float]:
    rig = Rig(seed, Conditions(delay=1))
    explorer = explorer_of(flexplore.Robot(arm.FILE, arm.LEARN), seed, policy=policy, delay="auto")
    times, units = [], []
    for t in range(arm.STEPS):
        x = rig.read()
        u, seconds = timed(lambda: explorer.step(x))  # noqa: B023
        rig.apply(u)
        times.append(seconds)
        if t % 100 == 50:
            units.append(step_time(rig.model, (x, 0, u)))
    unit = float(np.median(units))
    # The first steps only probe the bounds.
    late = np.array(times[arm.STEPS // 3 :]) / unit
    row = {"mj_step (us)": 1e6 * unit, "median": np.median(late), "mean": late.mean()}
    return row | {"99.9%": np.quantile(late, 0.999), "assess() (s)": timed(explorer.assess)[1]}


def seven_joints() -> str:
    """An arm of 0.9 m with position servos, whose axes take turns as those of a human arm do."""
    bodies = "".join(
        f'<body name="link{j}" pos="0.02 0 0.13"><joint name="j{j}" axis="0 {j % 2} {1 - j % 2}"/>'
        f'<geom type="capsule" size="0.04" fromto="0 0.01 0 0.02 0 0.13" mass="{3 - 0.35 * j}"/>'
        for j in range(7)
    )
    servos = "".join(
        f'<position joint="j{j}" kp="500" kv="30" ctrlrange="-.3 .3"/>' for j in range(7)
    )
    return f"""<mujoco><option integrator="implicitfast" timestep="0.001"><flag contact="disable"/>
    </option><default><joint armature="0.1" damping="0.5" frictionloss="0.1"/></default>
    <worldbody>{bodies}{"</body>" * 7}</worldbody><actuator>{servos}</actuator></mujoco>"""


def time_seven_joints(seed: int) -> dict[str, float]:
    """Each step counts at its fastest of three runs, which leaves out the machine's own pauses."""
    model = mujoco.MjModel.from_xml_string(seven_joints())
    model.body_mass[:] *= np.random.default_rng(seed).uniform(0.8, 1.2, model.nbody)
    runs, units = [], []
    for _ in range(3):
        data = mujoco.MjData(model)
        with written(seven_joints()) as file:
            explorer = flexplore.Explorer(flexplore.Robot(file, ["inertia"]), dt=0.001, seed=seed)
        times = []
        for t in range(3000):
            x = np.r_[data.qpos, data.qvel]
            data.ctrl[:], seconds = timed(lambda: explorer.step(x))  # noqa: B023
            mujoco.mj_step(model, data)
            times.append(seconds)
            if t % 1000 == 500:
                units.append(step_time(model, (data.qpos, data.qvel, data.ctrl)))
        runs.append(times)
    unit = float(np.median(units))
    steps = np.min(runs, axis=0) / unit
    row = {"mj_step (us)": 1e6 * unit, "median": np.median(steps), "mean": steps.mean()}
    return row | {
        "99.9%": float(np.quantile(steps, 0.999)),
        "99.9% of all runs": float(np.quantile(runs, 0.999)) / unit,
    }


def time_design(seed: int) -> dict[str, float]:
    robot = flexplore.Robot(arm.FILE, arm.LEARN)
    options = {"measured": ENCODERS, "noise": [arm.NOISE] * len(JOINTS), **arm.limits()}
    start = time.perf_counter()
    flexplore.design(robot, dt=DT, steps=arm.STEPS, seed=seed, progress=False, **options)
    return {"seconds": time.perf_counter() - start}


TIMER = """
#include <stdio.h>
#include <time.h>
#include "arm.h"
int main(void) {
  double x[10] = {.1, .2, .3, .4, .5, 1, -1, 1, -1, 1}, u[5] = {0}, y[10], by_x[100], by_u[50];
  for (int round = 0; round < 9; ++round) {
    const clock_t start = clock();
    for (int i = 0; i < 20000; ++i, x[0] += 1e-9) arm_rate(x, u, y);
    const clock_t middle = clock();
    for (int i = 0; i < 20000; ++i, x[0] += 1e-9) arm_rate_jacobian(x, u, y, by_x, by_u);
    printf("%g\\n", (double)(clock() - middle) / (double)(middle - start));
  }
}
"""


def time_exported() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = flexplore.export_c(
            flexplore.Robot(arm.FILE, arm.LEARN), folder, name="arm", dt=DT
        )[0]
        (folder / "timer.c").write_text(TIMER)
        subprocess.run(
            ["cc", "-O2", source, "timer.c", "-lm", "-o", "timer"], cwd=folder, check=True
        )
        ratios = subprocess.check_output([folder / "timer"], text=True).split()
    return {"the Jacobian over the rate": float(np.median(np.array(ratios, float)))}


def show(title: str, rows: Sequence[dict[str, float]]) -> None:
    cells = (f"{key} {np.median([row[key] for row in rows]):.3g}" for key in rows[0])
    print(f"{title}: {'; '.join(cells)}", flush=True)


def times(seeds: range) -> None:
    for policy in ("flex", "lookahead"):
        show(f"five joints, {policy}", [time_five_joints(policy, seed) for seed in seeds])
    show("seven joints", [time_seven_joints(seed) for seed in seeds])
    show("design", [time_design(seed) for seed in seeds[:1]])
    show("exported C", [time_exported()])


def fit_robot(names: Sequence[str], inputs: Array, readings: Array) -> tuple[Found, Any]:
    """With the saved file, as MuJoCo loads it."""
    friction = any(name.endswith("friction") for name in names)
    text = arm.FILE.read_text().replace('frictionloss="0.1"', f'frictionloss="{0.1 * friction}"')
    with written(text) as file:
        robot = flexplore.Robot(file, list(names))
        start: dict[str, Any] = {"start": robot.start, "start_error": 0}
        result = flexplore.fit(robot, dt=DT, output=readings, input=inputs, progress=False, **start)
        robot.save(file)
        found = {each.name: (each.value, 1.96 * each.standard_error) for each in result.estimates}
        return found, mujoco.MjModel.from_xml_path(str(file))


def fit_toolbox(names: Sequence[str], inputs: Array, readings: Array) -> tuple[Found, Any]:
    """It too knows the first state. It takes the inputs at each of MuJoCo's steps."""
    from mujoco import sysid

    values = {name: arm.file_values()[name] for name in names}
    spec = arm.spec_of(values)
    for joint in JOINTS:
        kinds = {"type": mujoco.mjtSensor.mjSENS_JOINTPOS, "objtype": mujoco.mjtObj.mjOBJ_JOINT}
        spec.add_sensor(name=joint, objname=joint, **kinds)
    model = spec.compile()
    h = model.opt.timestep
    held = np.repeat(inputs, round(DT / h), axis=0)
    controls = sysid.TimeSeries(h * np.arange(len(held)), held)
    # A rollout stamps what the sensors read before a step with the time after it.
    measured = sysid.TimeSeries.from_names(h + DT * np.arange(len(readings)), readings, model)
    first = sysid.create_initial_state(model, HOME, 0 * HOME, np.empty(0))
    parameters = sysid.ParameterDict()
    for name, value in values.items():
        change = lambda spec, p, name=name: arm.set_value(spec, name, p.value[0])  # noqa: E731
        parameters.add(sysid.Parameter(name, value, 0.1 * value, 10 * value, modifier=change))
    logs = sysid.ModelSequences("arm", spec, "log", first, controls, measured)
    residuals = sysid.build_residual_fn(models_sequences=[logs])
    with contextlib.redirect_stdout(io.StringIO()):
        fitted, result = sysid.optimize(parameters, residuals, verbose=False)
    halves = sysid.calculate_intervals(residuals(result.x, fitted)[0], result.jac)[1]
    found = dict(zip(names, zip(result.x, halves, strict=True), strict=True))
    return found, arm.spec_of({name: value for name, (value, _) in found.items()}).compile()


def peer(seeds: range) -> None:
    cases = {
        "1 mrad of noise": Conditions(friction=False),
        "with dry friction": Conditions(),
        "with 10% of torque noise": Conditions(torque_noise=0.1),
        "a rig in continuous time": Conditions(continuous=True),
    }
    inputs = arm.chirp(arm.STEPS)
    for case, conditions in cases.items():
        for method in (fit_toolbox, fit_robot):
            errors, covered, seconds, replays = [], [], [], []
            for seed in seeds:
                rig = Rig(seed, conditions)
                readings = rig.log(inputs)
                start = time.process_time()
                found, model = method(list(rig.truth), inputs, readings)
                seconds.append(time.process_time() - start)
                errors += [abs(found[name][0] / true - 1) for name, true in rig.truth.items()]
                covered += [abs(found[n][0] - true) <= found[n][1] for n, true in rig.truth.items()]
                replays.append(arm.replay_error(model, rig))
            print(
                f"{case}, {method.__name__[4:]}: median error {np.median(errors):.3%}; coverage "
                f"{np.mean(covered):.0%}; CPU time {np.median(seconds):.2f} s; replay error "
                f"{1e3 * np.median(replays):.3f} mrad",
                flush=True,
            )


def explore(seeds: range) -> None:
    lengths = range(150, arm.STEPS + 1, 100)
    for method in ("chirp", "flex", "lookahead"):
        rows = []
        for seed in seeds:
            rig, robot = Rig(seed, Conditions()), flexplore.Robot(arm.FILE, arm.LEARN)
            inputs, readings, reach = [], [], 0.0
            explorer = None if method == "chirp" else explorer_of(robot, seed, policy=method)
            for u in arm.chirp(arm.STEPS):
                readings.append(rig.read())
                inputs.append(u if explorer is None else explorer.step(readings[-1]))
                rig.apply(inputs[-1])
                reach = max(reach, np.abs(rig.positions - HOME).max() / arm.REACH)
            row = {"furthest way to a bound": reach}
            for count in lengths:
                log = np.array(inputs[:count]), np.array(readings[:count])
                if explorer is None:  # A shorter chirp sweeps the whole band too.
                    log = arm.chirp(count), Rig(seed, Conditions()).log(arm.chirp(count))
                row[f"{count}:"] = 1e3 * arm.replay_error(fit_robot(list(rig.truth), *log)[1], rig)
            rows.append(row)
        show(f"{method}, replay error (mrad) after so many samples", rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    sections = {section.__name__: section for section in (times, peer, explore)}
    parser.add_argument("section", choices=sections)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    logging.getLogger("flexplore").setLevel(logging.ERROR)
    sections[given.section](range(given.first_seed, given.first_seed + given.seeds))


if __name__ == "__main__":
    main()
