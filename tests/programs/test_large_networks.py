"""Networks above exact_limit, whose layers have Kronecker factors."""

import copy
from pathlib import Path

import numpy as np
import pytest
import robots
import torch
from torch import nn

import flexplore

DT = 0.05
SIZES = {"states": 2, "inputs": 1, "dt": DT, "gamma": 1}
OLDER = Path(__file__).resolve().parents[1] / "explorer/version2"


def swing(x, u):
    return np.array([x[1], 3 * u[0] - 8 * np.sin(x[0]) - x[1] * (0.5 + 0.3 * abs(x[1]))])


def advance(x, u, plant=swing):
    for _ in range(4):
        x = x + DT / 4 * plant(x + DT / 8 * plant(x, u), u)
    return x


def drive(explorer, steps, plant=swing, x=(0.0, 0.0)):
    x, points = np.array(x), []
    for _ in range(steps):
        u = explorer.step(x)
        points.append([*x, *u])
        x = advance(x, u, plant)
    return np.array(points)


def held_run(size=1.0, seed=0, plant=swing, x=(0.0, 0.0)):
    x, points, rates = np.array(x), [], []
    for u in np.random.default_rng(seed).uniform(-size, size, (40, 1)).repeat(8, 0):
        points.append([*x, *u])
        rates.append((advance(x, u, plant) - x) / DT)
        x = x + DT * rates[-1]
    return np.array(points), np.array(rates)


def error(net, samples=None):
    return robots.error(robots.predictor(net), samples or held_run())


def error_of(explorer):
    def rates(points):
        return np.array([explorer.predict(z[:2], z[2:]).next - z[:2] for z in points]) / DT

    return robots.error(rates, held_run())


def plain(width=48, activation=nn.Tanh, states=2, inputs=1):
    torch.manual_seed(0)
    first, hidden = nn.Linear(states + inputs, width), nn.Linear(width, width)
    return nn.Sequential(first, activation(), hidden, activation(), nn.Linear(width, states))


def explored(net, steps=600, plant=swing, x=(0.0, 0.0), **options):
    with flexplore.Explorer(net, **SIZES | options) as explorer:
        drive(explorer, steps, plant, x)
    return net


class ByHand(nn.Module):
    """Weights stored by columns, a bias that is added afterwards, and a layer without one."""

    def __init__(self):
        super().__init__()
        self.first = nn.Parameter(torch.rand(3, 48) - 0.5)
        self.bias = nn.Parameter(torch.zeros(48))
        self.hidden, self.last = nn.Linear(48, 48, bias=False), nn.Linear(48, 2)
        self.last.bias.requires_grad = False

    def forward(self, z):
        units = (z @ self.first + self.bias).tanh()
        return self.last(units + self.hidden(units).tanh())


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.net, self.twice = plain(), nn.Linear(2, 2)

    def forward(self, z):
        return self.net(z) + 0.1 * self.twice(self.twice(z[:, :2]).tanh())


class Hybrid(nn.Module):
    """Only the gain sees the input."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(1.5))
        self.net = plain(inputs=0)

    def forward(self, x, u):
        return self.net(x) + torch.cat([0 * u, self.gain * u], 1)


def normalised():
    net = plain()
    return nn.Sequential(*net[:3], nn.LayerNorm(48), *net[3:])


@pytest.mark.parametrize(
    "make", [plain, lambda: plain(activation=nn.ReLU), normalised, ByHand, Tied]
)
def test_networks_of_any_build_learn(make):
    torch.manual_seed(0)
    assert error(explored(make())) < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"integrator": "rk4"},
        {"engine": "autograd"},
        {"policy": "lookahead"},
        {"policy": "episodic", "horizon": 10, "iterations": 2},
        {"focus": "4.bias"},
        {"input_rate": 0.2},
        {"forgetting": 0.995},
        {"learning_rate": 10},
    ],
)
def test_they_learn_under_other_options(options):
    with flexplore.Explorer(plain(16), **SIZES, **options, exact_limit=100) as explorer:
        drive(explorer, 400)
        assert error_of(explorer) < 0.05


def test_a_constant_beside_a_network_is_found_within_its_bounds():
    assert explored(Hybrid(), integrator="rk4").gain.item() == pytest.approx(3, rel=0.03)
    bounded = explored(Hybrid(), 300, bounds={"gain": (1, 2)})
    assert 1.9 < bounded.gain.item() <= 2


def test_a_constant_that_steps_out_of_the_domain_is_taken_back():
    class Root(Hybrid):
        def forward(self, x, u):
            return self.net(x) + torch.cat([0 * u, (self.gain - 1).sqrt() * u], 1)

    with flexplore.Explorer(Root(), **SIZES) as explorer:
        x, learned = np.zeros(2), []
        for _ in range(600):
            x = advance(x, -explorer.step(x))  # No root is negative.
            learned.append(explorer.status().learned)
    assert np.mean(learned[300:]) > 0.5


def test_raw_units_need_no_scaling():
    centre, unit = np.array([300, 2e5]), np.array([1e-2, 1e3])

    def plant(x, u):
        return unit * swing((x - centre) / unit, u)

    net = explored(plain().double(), plant=plant, x=centre)
    points, rates = held_run(plant=plant, x=centre)
    assert (
        np.mean((np.array(net(torch.tensor(points)).tolist()) - rates) ** 2 / rates.var(0)) < 0.01
    )


@pytest.mark.parametrize("jitter", [0, 1e-9])
def test_a_state_that_is_constant_or_first_moves_late_does_no_harm(jitter):
    """The third state is constant. The fourth is a load, which is put on after 300 steps."""
    net, x, generator = plain(states=4), np.zeros(2), np.random.default_rng(0)
    points = held_run()[0]

    def error_under(load):
        z = np.c_[points[:, :2], np.full((len(points), 2), [5, load]), points[:, 2]]
        rates = np.array([advance(p[:2], p[2:] + load) - p[:2] for p in points]) / DT
        found = robots.predictor(net)(z)
        assert np.abs(found[:, 2:]).max() < 1e-3
        return np.mean((found[:, :2] - rates) ** 2 / rates.var(0))

    with flexplore.Explorer(net, **SIZES | {"states": 4}) as explorer:
        for t in range(800):
            load = 0.3 * (t // 50 % 2) if t >= 300 else 0
            reading = [*x, 5, load + jitter * generator.normal()]
            x = advance(x, explorer.step(reading, reset=t % 50 == 0) + load)
            if t in (299, 370):
                explorer.sync()
                assert error_under(0) < 0.03
    assert max(error_under(0), error_under(0.3)) < 0.01


def test_a_network_that_fits_is_not_disturbed_by_a_new_run():
    net = explored(plain(), 1000)
    before, x = error(net), np.zeros(2)
    with flexplore.Explorer(net, **SIZES, seed=1) as explorer:
        for t in range(300):
            x = advance(x, explorer.step(x))
            if t % 10 == 0:
                explorer.sync()
                assert error(net) < max(5 * before, 0.003), t


def test_a_warm_start_lowers_the_gain_and_a_rate_of_zero_keeps_the_weights(tmp_path):
    net = explored(plain(), log=tmp_path / "run.csv")
    learned, gains = copy.deepcopy(net.state_dict()), []
    for warm_start in (None, tmp_path / "run.csv"):
        with flexplore.Explorer(net, **SIZES, lr=0, warm_start=warm_start) as explorer:
            drive(explorer, 5)
            gains.append(explorer.status().information_gain)
    assert 0 < gains[1] < gains[0] / 5
    assert all(torch.equal(learned[name], value) for name, value in net.state_dict().items())


def median_error(samples=None, **options):
    return np.median([error(explored(plain(), seed=seed, **options), samples) for seed in range(7)])


def test_the_default_beats_random_inputs():
    assert median_error() < median_error(policy="random") / 3


def test_a_target_beats_the_default_if_narrow_and_random_inputs_if_wide():
    gentle, wide = held_run(0.1, seed=1), held_run(seed=1)
    assert median_error(gentle, target=held_run(0.1, seed=2)[0]) < median_error(gentle) / 2
    aimed = median_error(wide, target=held_run(seed=2)[0])
    assert aimed < median_error(wide, policy="random") / 2


def test_noise_that_cannot_be_learned_does_not_attract():
    """The plant is symmetric, but for the noise at positive angles."""
    generator = np.random.default_rng(0)
    with flexplore.Explorer(plain(), **SIZES) as explorer:
        x, angles = np.zeros(2), []
        for _ in range(2000):
            x = advance(x, explorer.step(x))
            x[1] += 0.1 * generator.normal() * (x[0] > 0.2)
            angles.append(x[0])
    assert np.mean(np.array(angles) > 0.2) < 1.3 * np.mean(np.array(angles) < -0.2)


def test_the_predicted_spread_covers_the_error_and_grows_away_from_the_data():
    generator = np.random.default_rng(0)
    with flexplore.Explorer(plain(), **SIZES) as explorer:
        assert np.isinf(explorer.predict([0, 0], [0]).std).all()
        x = np.zeros(2)
        for _ in range(1000):
            x = advance(x, explorer.step(x)) + DT * 0.2 * generator.normal(size=2)
        assert explorer.noise() == pytest.approx([0.2, 0.2], rel=0.25)
        points, rates = held_run()
        found = [explorer.predict(z[:2], z[2:]) for z in points]
        spreads = np.array([each.std for each in found])
        assert np.mean(np.abs([each.rate for each in found] - rates) < 2 * spreads) > 0.9
        assert (np.median(spreads, 0) < 0.2).all()
        assert (explorer.predict([3, -9], [1]).std > 3 * np.median(spreads, 0)).all()


def test_a_checkpoint_of_release_1_1_keeps_its_weights_and_samples(tmp_path):
    """It has blocks of 32, and comes from 200 steps of drive, under these options."""
    file = tmp_path / "run.checkpoint"
    file.write_bytes((OLDER / "blocks.checkpoint").read_bytes())
    net = plain(8)
    with flexplore.Explorer(net, **SIZES, exact_limit=32, checkpoint=file) as explorer:
        explorer.sync()
        assert explorer.status().steps == 200
        weights = torch.nn.utils.parameters_to_vector(net.parameters())
        assert weights.sum().item() == pytest.approx(7.062517, rel=1e-5)
        before = error(net)
        assert np.isfinite(explorer.predict([0, 0], [0]).std).all()
        # The rig now rests, so all that is learned comes from the older samples.
        for t in range(300):
            explorer.step([0, 0], applied=[0], reset=t == 0)
    assert error(net) < before / 2
    with flexplore.Explorer(plain(8), **SIZES, exact_limit=32, checkpoint=file) as explorer:
        assert explorer.status().steps == 500


def test_on_a_robot_it_matches_offline_training_and_beats_random_inputs():
    row = robots.errors(None, "Reacher", 0)
    assert row["default"] < 1.1 * row["offline"] < 0.1
    assert row["default"] < 0.7 * row["random"]
