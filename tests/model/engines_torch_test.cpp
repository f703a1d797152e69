// One derivative suite over many forward passes: the compiled engine against autograd, and both
// against finite differences.

#include <hwy/targets.h>
#include <torch/version.h>

#include "model/sketch.hpp"
#include "model/state.hpp"
#include "plant/dynamics.hpp"
#include "support/exported.hpp"
#include "support/test.hpp"

namespace {

using flexplore::Engine;
using flexplore::Generator;
using flexplore::detail::sparsity_of;
using test::Matrix;
using test::Sketch;
using test::Tensor;
using test::Vector;
using torch::indexing::Slice;

/// Every derivative at some points, side by side.
std::vector<Matrix> all_derivatives(const test::Model& model, int count, double scale = 1) {
  Generator generator(7);
  const int n = model.parameter_count();
  const int r = model.feature_width();
  const Matrix points = scale * test::random_matrix(generator, count, 4);
  const Matrix directions = test::random_matrix(generator, 4, 3);
  const Vector z = points.row(0).transpose();
  std::vector<Matrix> out{Matrix(count, 3), Matrix(n, 1),     Matrix(1, 1), Matrix(3, 4),
                          Matrix(n, 2 * r), Matrix(n, 4 * r), Matrix(3, n)};
  model.predict(points, out[0]);
  out[2](0) = model.loss_gradient(points, test::random_matrix(generator, count, 3), out[1].col(0));
  model.slopes(z, directions, out[3].col(0), out[3].rightCols(3));
  model.features(points.topRows(2), out[4]);
  model.feature_slopes(z, directions, out[5]);
  model.parameter_jacobian(z, out[6]);
  return out;
}

void check_engines(const Sketch::Forward& pass, int count = 11) {
  const test::Model compiled = test::sketch(pass);
  REQUIRE_MESSAGE(compiled.engine() == Engine::compiled, compiled.engine_reason());
  const auto ours = all_derivatives(compiled, count);
  const auto theirs = all_derivatives(test::sketch(pass, Engine::autograd), count);
  for (std::size_t i = 0; i < ours.size(); ++i) {
    CAPTURE(i);
    CHECK(test::relative_error(ours[i], theirs[i]) < 1e-9);
  }
  CHECK(compiled.check_derivatives(Vector{{0.31, -0.52, 0.77, 0.43}}) < 1e-5);
}

/// Maps [N, 3] to [N, 3], for any argument.
using Stage = Tensor (*)(Sketch&, const Tensor&);
#define STAGE(...) \
  {#__VA_ARGS__, []([[maybe_unused]] Sketch& s, const Tensor& y) -> Tensor { return __VA_ARGS__; }}

Tensor assign_slices(const Tensor& y) {
  Tensor out = torch::zeros_like(y);
  out.index_put_({Slice(), 0}, y.select(1, 2).sin());
  out.slice(1, 1).copy_(y.slice(1, 0, 2));
  out.select(1, 1).mul_(y.select(1, 2));
  out.select(1, 2).add_(0.5);
  return out;
}

const std::vector<std::pair<const char*, Stage>> kStages{
    STAGE(y.tanh() + y.sigmoid()),
    STAGE(y.relu() - torch::leaky_relu(y.flip(1), 0.2)),
    STAGE(torch::elu(y, 0.7) + torch::selu(y)),
    STAGE(torch::gelu(y) * torch::gelu(y, "tanh")),
    STAGE(torch::silu(y) + torch::mish(y)),
    STAGE(torch::softplus(y) + torch::softplus(y, 3, 1)),
    STAGE(y.sin() * y.cos().roll(1, 1) + y.tanh().tan()),
    STAGE((y.tanh() / 2).asin() + (y.sin() / 2).acos() + y.atan()),
    STAGE(y.sin().sinh() + y.sin().cosh() + y.erf()),
    STAGE(torch::atan2(y, y.flip(1).square() + 1) + torch::hypot(y, s.gain)),
    STAGE(y.sin().exp() + y.cos().expm1() + (y * y + 1).log() + y.abs().log1p()),
    STAGE((y.pow(2) + 1).sqrt() + (y.pow(4) + 1).rsqrt() + (y.abs() + 1).pow(-1.7)),
    STAGE((y.square() + 1).pow(-s.gain) + torch::pow(2, y.sin()) + y.sin().pow(3)),
    STAGE(y.sign() * y.square() / (2 + y.cos())),
    STAGE(y.clamp(-0.3, 0.4) + y.clamp_min(0.1) + y.clamp(c10::nullopt, s.gain - 1) + y),
    STAGE(torch::hardtanh(3 * y) + torch::maximum(y, s.offset) + torch::minimum(y, y.flip(1) / 2)),
    STAGE(torch::where((y > 0.1).logical_and(y <= 1), y* y, 1 - y) + (y < 0).to(y.dtype())),
    STAGE(torch::remainder(y + 10, 7) / 7 + y.masked_fill(y > 0.2, 0.3)),
    STAGE(y* s.gain + s.offset - y.reciprocal().reciprocal() / s.gain[1]),
    STAGE(torch::addcmul(y, y.sin(), s.gain, 0.5) + torch::lerp(y, s.offset, 0.25)),
    STAGE(y - y.sum(1, true) / 5 + y.mean(-1).unsqueeze(1) + y.tanh().prod(1, true)),
    STAGE(y / (1 + y.norm(2, 1, true)) + y.norm(1, 1, true) + y.cumsum(1)),
    STAGE(y + torch::linalg_vector_norm(y, 3, std::vector<std::int64_t>{1}, true) +
          y.amax(1, true)),
    STAGE(y.softmax(1) + torch::layer_norm(y + s.offset, {3}, s.gain, s.offset)),
    STAGE(y.matmul(s.square) + y.mm(s.square.t()) + y.matmul(s.gain).unsqueeze(1)),
    STAGE(s.square.matmul(y.t()).t() + y.matmul(s.square.tril().matmul(s.gain.diag()))),
    STAGE(torch::addmm(s.gain, y, s.square, 0.5, 2) + torch::linear(y, s.square, s.offset)),
    STAGE((y.tanh().unsqueeze(2) * s.square).bmm(y.unsqueeze(2)).squeeze(2)),
    STAGE(torch::einsum("ni,ij,nk->nj", {y, s.square, y.sin()})),
    STAGE(s.second(y.repeat({1, 3}).matmul(s.frozen).tanh())),
    STAGE(torch::linalg_cross(y, y.sin().flip(1)) + y),
    STAGE(torch::cat({y.slice(1, 1), y.narrow(1, 0, 1)}, 1) + torch::stack(y.unbind(1), 1)),
    STAGE(
        torch::cat({y, y* y}, 1).view({-1, 2, 3}).transpose(1, 2).reshape({-1, 6}).chunk(2, 1)[1]),
    STAGE(y.index({Slice(), torch::tensor({2, 0, 0})}) +
          y.index_select(1, torch::tensor({1, 1, 2}))),
    STAGE(torch::constant_pad_nd(y.slice(1, 1), {1, 0}, 0.5) + y),
    STAGE(assign_slices(y)),
    STAGE(y.clone().add_(s.offset).mul_(0.7).relu_() + y),
};

TEST_CASE("each operator compiles, and agrees with autograd and with finite differences") {
  for (const auto& entry : kStages) {
    const std::string formula = entry.first;
    CAPTURE(formula);
    check_engines([&](Sketch& s, const Tensor& z) { return entry.second(s, s.net(z)); });
  }
}

TEST_CASE("exported C has the values and slopes of the engine, for every operator and primitive") {
  auto stages = kStages;
  stages.insert(
      stages.end(),
      {STAGE((y / 49).floor() + (y / 0.3).trunc() + (5 * y).round() + torch::fmod(y, y.flip(1))),
       STAGE(y.log2() + y.log10() + torch::remainder(y, y.flip(1) - 0.7) + y.pow(y.flip(1))),
       STAGE(y.sqrt() + y.norm(2, 1, true)),
       STAGE(y * (y >= 0.5) + (y == y.flip(1)) - 2 * y * (y != 2)),
       STAGE(s.frozen[0].index(
           {torch::searchsorted(s.frozen[1].abs().cumsum(0).slice(0, 2), 2 * y) +
            torch::bucketize(y, torch::tensor({0.5}, y.options()), false, true)})),
       STAGE(torch::linear(y, s.square.flip({0, 1})) +
             torch::linear(y, torch::cat({s.square.slice(0, 1), s.gain.unsqueeze(0)}))),
       STAGE(torch::linalg_solve(y.unsqueeze(1) * s.square + y.diag_embed(), y.cos()))});
  // Kinks, ties and poles, and then points without any.
  Generator generator(3);
  Matrix points = test::random_matrix(generator, 12, 4);
  points.topRows(6) << 0, 0, 0, 0, 0.5, 2, 0.5, 1, -0.3, 0.4, 0.1, 0, 49, 1, 98, 1, 1, 0, -1, 0,
      0.25, 0.75, 1.5, 0;
  std::vector<test::Model> models;
  std::vector<std::string> formulas;
  for (const auto& [formula, stage] : stages) {
    formulas.emplace_back(formula);
    models.push_back(test::sketch([stage](Sketch& s, const Tensor& z) {
      return s.gain * stage(s, z.slice(1, 0, 3)) + z.slice(1, 3);
    }));
  }
  test::check_exports(models, formulas, points);
}

TEST_CASE("linear algebra and tables have every derivative, against finite differences too") {
  check_engines([](Sketch& s, const Tensor& z) {
    const Tensor y = s.net(z);
    const Tensor a = s.square + y.unsqueeze(1) * z.slice(1, 1).unsqueeze(2).sin();
    const Tensor root = torch::linalg_cholesky(a.bmm(a.mT()) + s.gain.diag());
    const Tensor place = torch::searchsorted(torch::tensor({-0.4, 0.1}, torch::kDouble), y);
    return torch::linalg_solve(a, y) * a.det().unsqueeze(1) + s.gain.index({place}) * y +
           torch::cholesky_solve(y.unsqueeze(2), root).squeeze(2) + root.inverse().sum(1);
  });
}

TEST_CASE("randomly composed models compile, and agree with autograd") {
  for (std::uint64_t seed = 0; seed < 25; ++seed) {
    CAPTURE(seed);
    check_engines([seed](Sketch& s, const Tensor& z) {
      Generator generator(seed);
      std::vector<Tensor> values{z.slice(1, 0, 3), s.net(z)};
      const auto any = [&] { return values[generator.below(static_cast<int>(values.size()))]; };
      for (int depth = 0; depth < 4; ++depth) {
        const Tensor y =
            generator.below(2) == 0 ? values.back() * any().cos() : values.back() - any() / 3;
        values.push_back(kStages[generator.below(static_cast<int>(kStages.size()))].second(s, y));
      }
      return values.back();
    });
  }
}

TEST_CASE("every instruction set gives the same derivatives, for a batch wider than the lanes") {
  for (const std::int64_t target : hwy::SupportedAndGeneratedTargets()) {
    hwy::SetSupportedTargetsForTest(target | HWY_STATIC_TARGET);
    hwy::GetChosenTarget().Update(target | HWY_STATIC_TARGET);
    CAPTURE(hwy::TargetName(target));
    check_engines([](Sketch& s, const Tensor& z) { return kStages[29].second(s, s.net(z).sin()); },
                  235);
  }
  hwy::SetSupportedTargetsForTest(0);
  hwy::GetChosenTarget().Update(hwy::SupportedTargets());
}

TEST_CASE("vector functions hold far from zero, and close to it") {
  const auto pass = [](Sketch& s, const Tensor& z) {
    const auto v = z.unbind(1);
    return s.gain * torch::stack({v[0].tanh(), v[1].sin(), v[2].sigmoid() * v[3].cos()}, 1);
  };
  const test::Model compiled = test::sketch(pass, Engine::compiled);
  const test::Model reference = test::sketch(pass, Engine::autograd);
  for (const double scale : {1e-12, 1e-3, 0.3, 5.0, 1e3, 1e5, 1e9, 5e11, 1e15}) {
    CAPTURE(scale);
    const Matrix ours = all_derivatives(compiled, 200, scale)[0];
    const Matrix theirs = all_derivatives(reference, 200, scale)[0];
    for (int k = 0; k < 3; ++k) CHECK(test::relative_error(ours.col(k), theirs.col(k)) < 1e-11);
  }
}

/// Maps a pair of values, [N, 3] each, to [N, 3].
using Kink = Tensor (*)(const Tensor&, const Tensor&);
#define KINK(...) \
  {#__VA_ARGS__,  \
   [](const Tensor& a, [[maybe_unused]] const Tensor& b) -> Tensor { return __VA_ARGS__; }}

const std::vector<std::pair<const char*, Kink>> kKinks{
    KINK(torch::maximum(a, b) + 2 * torch::minimum(a, b).square()),
    KINK(a.amax(1, true) * b + std::get<0>(a.min(1, true))),
    KINK(a.norm(HUGE_VAL, 1, true) * b + a.norm(1, 1, true)),
    KINK(2 * torch::hardtanh(a) + 4 * a.relu() + torch::elu(a, 0.3) * b.abs()),
#if TORCH_VERSION_MAJOR < 2  // PyTorch 2.16 picks other slopes on a clamp's bound.
    KINK(a.clamp(-1, 1) + 0 * b),
    KINK(a.clamp(-b, b) + 2 * a.clamp_min(b) + 4 * a.clamp_max(b)),
#endif
    KINK(torch::remainder(a, b + 3) + 2 * torch::fmod(a, b - 3) + a.frac() * b),
    KINK(a.abs().pow(b + 3) + (a + 2).pow(b + 2)),
    KINK(torch::linalg_solve(a.diag_embed() + 3 * torch::eye(3, a.options()).roll(1, 0), b)),
};

TEST_CASE("at ties and kinks, the derivatives are the ones that autograd picks") {
  for (const auto& entry : kKinks) {
    const std::string formula = entry.first;
    CAPTURE(formula);
    const auto pass = [&](Sketch& s, const Tensor& z) {
      return entry.second(z.slice(1, 0, 3) * s.gain, z.slice(1, 3) * s.square[0]);
    };
    std::array models{test::sketch(pass, Engine::compiled), test::sketch(pass, Engine::autograd)};
    const int n = models[0].parameter_count();
    for (test::Model& model : models) model.set_parameters(Vector::Ones(n));
    for (const Vector& z : {Vector{{0, 0, 0, 0}}, Vector{{1, 1, 1, 1}}, Vector{{-1, 1, 0, 1}},
                            Vector{{2, -2, 2, -1}}, Vector{{1, 0, 0, 0}}}) {
      CAPTURE(z.transpose());
      std::array<Matrix, 2> slopes{Matrix(3, 5), Matrix(3, 5)};
      std::array<Matrix, 2> jacobians{Matrix(3, n), Matrix(3, n)};
      for (std::size_t i = 0; i < 2; ++i) {
        models[i].slopes(z, Matrix::Identity(4, 4), slopes[i].col(0), slopes[i].rightCols(4));
        models[i].parameter_jacobian(z, jacobians[i]);
      }
      CHECK((slopes[0] - slopes[1]).norm() < 1e-11);
      CHECK((jacobians[0] - jacobians[1]).norm() < 1e-11);
    }
  }
}

TEST_CASE("a value on the bound of a clamp keeps its slope, under every PyTorch") {
  test::Model model = test::sketch([](Sketch& s, const Tensor& z) {
    return s.gain * z.slice(1, 0, 3).clamp(-1, 1) + z.slice(1, 0, 3).clamp_max(z.slice(1, 3));
  });
  model.set_parameters(Vector::Ones(model.parameter_count()));
  Matrix slopes(3, 5);
  model.slopes(Vector{{1, -1, 0, 1}}, Matrix::Identity(4, 4), slopes.col(0), slopes.rightCols(4));
  CHECK((slopes.rightCols(4) == 2 * Matrix::Identity(3, 4)));
}

TEST_CASE("the norm of a state at rest has finite derivatives") {
  const test::Model model = test::sketch(
      [](Sketch& s, const Tensor& z) { return s.gain * z.norm(2, 1, true) + s.net(z); },
      Engine::compiled);
  for (const Matrix& values : all_derivatives(model, 2, 0)) CHECK(values.allFinite());
}

TEST_CASE("an unknown operator falls back on autograd, which is named and right") {
  const auto pass = [](Sketch& s, const Tensor& z) {
    return torch::cat({z.slice(1, 0, 1), torch::erfinv(s.net(z).slice(1, 1).tanh() / 2)}, 1);
  };
  const test::Model model = test::sketch(pass);
  CHECK(model.engine() == Engine::autograd);
  CHECK(model.engine_reason().find("aten::erfinv") != std::string::npos);
  CHECK(model.feature_width() == 2);
  CHECK(model.check_derivatives(Vector{{0.3, -0.5, 0.7, 0.4}}) < 1e-5);
  CHECK_REFUSED("aten::erfinv", test::sketch(pass, Engine::compiled));
}

TEST_CASE("a branch on data is right on both sides, however far away the other side is") {
  const test::Model model = test::sketch([](Sketch& s, const Tensor& z) {
    std::vector<Tensor> rows;
    for (const Tensor& row : z.split(1)) {
      rows.push_back(row[0][0].item<double>() > 1e6 ? 2 * s.net(row) : s.net(row));
    }
    return torch::cat(rows);
  });
  CHECK(model.engine() == Engine::autograd);
  CHECK(model.engine_reason().find("branch") != std::string::npos);
  const test::Model same = test::sketch(test::plain);
  const Vector u{{0.5}};
  for (const double x : {0.0, 2e6}) {
    const Vector state{{x, 1, 2}};
    CHECK(test::relative_error(model.rate(state, u), (x > 1 ? 2 : 1) * same.rate(state, u)) <
          1e-12);
  }
  const test::Folder folder;
  CHECK_REFUSED("branches", model.save(folder / "model.pt"));
}

TEST_CASE("a forward pass may call autograd itself, as a Hamiltonian network does") {
  const test::Model model = test::sketch([](Sketch& s, const Tensor& z) {
    const Tensor energy = s.net(z.requires_grad_()).sum();
    return torch::autograd::grad({energy}, {z}, {}, true, true)[0].slice(1, 1);
  });
  CHECK(model.check_derivatives(Vector{{0.3, -0.5, 0.7, 0.4}}) < 1e-5);
}

TEST_CASE("what the recording cannot see is caught by the comparison with autograd") {
  const test::Model peeking = test::sketch([](Sketch& s, const Tensor& z) {
    const Tensor scale = torch::empty({z.size(0), 1}, torch::kDouble);
    for (int i = 0; i < z.size(0); ++i) scale.data_ptr<double>()[i] = z.data_ptr<double>()[4 * i];
    return s.net(z) * scale;
  });
  CHECK(peeking.engine() == Engine::autograd);
  const test::Model detached =
      test::sketch([](Sketch& s, const Tensor& z) { return s.net(z) * s.gain.detach(); });
  CHECK(detached.engine() == Engine::autograd);
}

TEST_CASE("a parameter that acts only far from one is found there, so the model compiles") {
  const std::vector<std::pair<const char*, Stage>> stages{
      STAGE(y.clamp(-5 * s.gain, 5 * s.gain)),
      STAGE((25 * s.gain - 8750 / y).exp()),
      STAGE(y - 100 * s.gain * (y - 2).relu()),
      STAGE(y + s.gain * (y > 7349).logical_and(y < 7351)),
  };
  for (const auto& entry : stages) {
    const auto pass = [&](Sketch& s, const Tensor& z) { return entry.second(s, z.slice(1, 1)); };
    for (const auto dtype : {torch::kFloat, torch::kDouble}) {
      const test::Model model = test::wrap(std::make_shared<Sketch>(pass, dtype));
      CHECK_MESSAGE(model.engine() == Engine::compiled, entry.first, ": ", model.engine_reason());
    }
  }
}

TEST_CASE("cross without dim never takes a batch of three for its axis") {
  check_engines([](Sketch& s, const Tensor& z) { return torch::cross(s.net(z), z.slice(1, 1)); },
                3);
}

TEST_CASE("the engines are compared far from one, and again where the plant has been") {
  // The recording cannot see this branch.
  const auto changing_between = [](double low, double high) {
    return test::sketch([=](Sketch& s, const Tensor& z) {
      const Tensor scale = torch::ones({z.size(0), 3}, torch::kDouble);
      for (int i = 0; i < z.size(0); ++i) {
        const double x = z.data_ptr<double>()[4 * i];
        if (x > low && x < high) scale.data_ptr<double>()[3 * i] = 1.0001;
      }
      return s.net(z) * scale + z.slice(1, 0, 3).square() * torch::tensor({0, 1, 1});
    });
  };
  CHECK(changing_between(300, 1000).engine() == Engine::autograd);

  const test::Model model = changing_between(349.99, 350.01);
  REQUIRE(model.engine() == Engine::compiled);
  Matrix points = Matrix::Constant(200, 4, 340);
  std::vector<std::string> warnings;
  flexplore::detail::check_engine_at(model, points, warnings);
  CHECK(warnings.empty());
  points(77, 0) = 350;
  flexplore::detail::check_engine_at(model, points, warnings);
  REQUIRE(warnings.size() == 1);
  CHECK(warnings[0].find("autograd engine") != std::string::npos);
}

TEST_CASE("a derivative of a float model that is 5% wrong is caught, however small its part") {
  // A hook changes autograd's gradient, and the recording cannot see it.
  const auto scaled = [](const Tensor& values, double factor) {
    Tensor copy = values * 1;
    if (copy.requires_grad())
      copy.register_hook([=](const Tensor& slope) { return slope * factor; });
    return copy;
  };
  for (const double size : {1.0, 1e-2, 1e-3}) {
    for (const bool in_theta : {true, false}) {
      CAPTURE(size);
      CAPTURE(in_theta);
      const auto engine_with = [&](double factor) {
        const auto pass = [=](Sketch& s, const Tensor& z) {
          const Tensor gain = in_theta ? scaled(s.gain, factor) : s.gain;
          const Tensor u = in_theta ? z.slice(1, 3) : scaled(z.slice(1, 3), factor);
          return z.slice(1, 0, 3).matmul(s.square).tanh() + size * gain * u.exp();
        };
        return test::wrap(std::make_shared<Sketch>(pass, torch::kFloat)).engine();
      };
      CHECK(engine_with(1) == Engine::compiled);
      CHECK(engine_with(1.05) == Engine::autograd);
    }
  }
}

TEST_CASE("float models of every operator still compile") {
  for (const auto& entry : kStages) {
    const auto pass = [&](Sketch& s, const Tensor& z) { return entry.second(s, s.net(z)); };
    const test::Model model = test::wrap(std::make_shared<Sketch>(pass, torch::kFloat));
    CHECK_MESSAGE(model.engine() == Engine::compiled, entry.first, ": ", model.engine_reason());
  }
}

TEST_CASE("an operator that lacks a derivative in z gets differences, and the model explores") {
  std::vector<Stage> stages{[](Sketch&, const Tensor& y) { return torch::hardsigmoid(y); }};
  // PyTorch 2.16 has this one's.
  if (TORCH_VERSION_MAJOR < 2)
    stages.push_back([](Sketch& s, const Tensor& y) { return torch::cdist(y, s.square); });
  for (const Stage stage : stages) {
    const test::Model model =
        test::sketch([&](Sketch& s, const Tensor& z) { return stage(s, s.net(z)); });
    CHECK(model.engine_reason().find("finite differences") != std::string::npos);
    CHECK(model.check_derivatives(Vector{{0.3, -0.5, 0.7, 0.4}}) < 1e-5);
    for (const auto integrator : {flexplore::Integrator::euler, flexplore::Integrator::rk4}) {
      flexplore::Explorer explorer(model, {.dt = 0.1, .gamma = 1, .integrator = integrator});
      for (int t = 0; t < 3; ++t) explorer.step(Vector::Constant(3, 0.1 * t));
      CHECK(explorer.last_step().learned);
      CHECK(explorer.last_step().model_error.empty());
    }
  }
  CHECK_REFUSED("cannot differentiate forward in its parameters",
                test::sketch([](Sketch& s, const Tensor& z) {
                  return torch::igamma(s.gain, s.net(z).exp());
                }));
}

TEST_CASE("differences give the mixed derivatives through an integrator that autograd gives") {
  const auto mixed = [](const Sketch::Forward& pass) {
    flexplore::detail::Dynamics dynamics(test::sketch(pass), flexplore::Integrator::rk4, 0.5);
    Matrix result(dynamics.model().parameter_count(), 3 * 5);
    dynamics.feature_slopes(Vector{{0.3, -0.5, 0.7, 0.4}}, Matrix::Identity(4, 4), result);
    return result;
  };
  CHECK(test::relative_error(
            mixed([](Sketch& s, const Tensor& z) { return torch::hardsigmoid(s.net(z)); }),
            mixed([](Sketch& s, const Tensor& z) { return s.net(z) / 6 + 0.5; })) < 1e-5);
}

TEST_CASE("the sparsity shows dead rows, unused parameters, blocks and matrix models") {
  const test::Model model = test::sketch([](Sketch& s, const Tensor& z) {
    const auto v = z.unbind(1);
    return torch::stack({v[1], s.gain[0] * v[0], s.gain[2] * v[3] + s.gain[1].sign()}, 1);
  });
  const auto& blocks = sparsity_of(model).blocks;
  REQUIRE(blocks.size() == 2);
  CHECK(model.feature_width() == 1);
  CHECK(blocks[0].outputs == std::vector{1});
  REQUIRE(blocks[1].parameters.size() == 1);
  CHECK(model.parameter_name(blocks[1].parameters[0]) == "gain[2]");

  const test::Model matrix = test::matrix_model(Matrix::Zero(3, 5));
  REQUIRE(sparsity_of(matrix).blocks.size() == 3);
  CHECK(sparsity_of(matrix).blocks[2].same_as == 0);
}

}  // namespace
