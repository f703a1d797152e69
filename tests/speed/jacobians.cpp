// Times f, df/dz and df/dtheta of a model file beside a function that CasADi has generated, after
// checking that they agree. apps/speed/against_casadi.py makes both, and runs this.

#include <dlfcn.h>
#include <fmt/format.h>

#include "cli/program.hpp"
#include "compiled/linearizers.hpp"
#include "flexplore/generator.hpp"
#include "model/state.hpp"
#include "speed/stopwatch.hpp"
#include "support/require.hpp"

namespace flexplore::speed {
namespace {

using Eigen::Index;

constexpr int kResults = 3;

/// (z, theta) -> (f, df/dz, df/dtheta) at each of N points, with only the non-zeros written.
class Generated {
 public:
  Generated(void* library, Index count) {
    const auto find = [&]<class Function>(Function*& function, const char* name) {
      function = reinterpret_cast<Function*>(dlsym(library, name));
      detail::require(function != nullptr, "the library has no function {}", name);
    };
    find(call_, "jacobians");
    find(pattern_, "jacobians_sparsity_out");
    for (int i = 0; i < kResults; ++i) values_[i].resize(pattern_(i)[0] * pattern_(i)[1], count);
  }

  /// A point in each column. CasADi's own map is slower than this loop, since it copies theta.
  void operator()(const Matrix& points, const Vector& theta) {
    for (Index i = 0; i < points.cols(); ++i) {
      std::array arguments{points.col(i).data(), theta.data()};
      std::array results{&values_[0](0, i), &values_[1](0, i), &values_[2](0, i)};
      call_(arguments.data(), results.data(), nullptr, nullptr, 0);
    }
  }

  /// A result, with the points side by side.
  [[nodiscard]] Matrix dense(int result) const {
    const Matrix& values = values_[result];
    const Integer* pattern = pattern_(result);
    const Integer rows = pattern[0], columns = pattern[1], *starts = pattern + 2;
    if (starts[0] == 1) return values.reshaped(rows, Eigen::AutoSize);  // the mark of a full one
    Matrix matrix = Matrix::Zero(rows, columns * values.cols());
    for (Index column = 0; column < matrix.cols(); ++column) {
      for (Integer k = starts[column % columns]; k < starts[column % columns + 1]; ++k) {
        matrix(starts[columns + 1 + k], column) = values(k, column / columns);
      }
    }
    return matrix;
  }

 private:
  using Integer = long long;
  int (*call_)(const double**, double**, Integer*, double*, int) = nullptr;
  const Integer* (*pattern_)(Integer) = nullptr;
  std::array<Matrix, kResults> values_;
};

/// The same as the integrators get it.
class Ours {
 public:
  Ours(const Model& model, Index count)
      : d_(model.states()),
        m_(model.inputs()),
        n_(model.parameter_count()),
        linearizer_(
            detail::linearizer_of(detail::state_of(model).current(), {d_ + m_, d_ + m_, n_, d_})),
        rates_(count, d_),
        slopes_(Matrix::Zero(n_ + d_ + m_, count * d_)) {}

  void operator()(const Matrix& points) { linearizer_->linearize(points, rates_, slopes_); }

  /// As Generated::dense.
  [[nodiscard]] Matrix dense(int result) const {
    if (result == 0) return rates_.transpose();
    const Index width = result == 1 ? d_ + m_ : n_, first = result == 1 ? n_ : 0;
    return Matrix::NullaryExpr(d_, rates_.rows() * width, [&](Index k, Index column) {
      return slopes_(first + column % width, column / width * d_ + k);
    });
  }

 private:
  int d_, m_, n_;
  std::unique_ptr<detail::Linearizer> linearizer_;
  Matrix rates_, slopes_;
};

/// They take turns, so the machine is the same. Times are in microseconds.
void compare(const Model& model, void* library, int count) {
  Generator generator(0);
  const Matrix points = Matrix::NullaryExpr(count, model.states() + model.inputs(),
                                            [&] { return generator.uniform(-3, 3); });
  const Matrix columns = points.transpose();
  const Vector theta = model.parameters();
  Ours ours(model, count);
  Generated theirs(library, count);
  const int calls = 2000 / count;
  const auto time = [&](const auto& call) {
    return time_of(5,
                   [&] {
                     for (int i = 0; i < calls; ++i) call();
                   }) /
           calls;
  };
  std::vector<double> our_times, their_times, ratios;
  for (int round = 0; round < 101; ++round) {
    our_times.push_back(time([&] { ours(points); }));
    their_times.push_back(time([&] { theirs(columns, theta); }));
    ratios.push_back(our_times.back() / their_times.back());
  }
  for (int result = 0; result < kResults; ++result) {
    detail::require(ours.dense(result).isApprox(theirs.dense(result), 1e-12),
                    "result {} differs from CasADi's", result);
  }
  fmt::print("{} {} {} {}\n", count, figure(measure::quantile(our_times, 0.5)),
             figure(measure::quantile(their_times, 0.5)), figure(measure::quantile(ratios, 0.5)));
}

}  // namespace
}  // namespace flexplore::speed

int main(int argc, char** argv) {
  return flexplore::cli::run_program([&] {
    flexplore::detail::require(argc == 5, "usage: flexplore-jacobians MODEL STATES INPUTS LIBRARY");
    const flexplore::Model model(
        std::filesystem::path(argv[1]),
        {std::stoi(argv[2]), std::stoi(argv[3]), flexplore::Engine::compiled});
    void* library = dlopen(argv[4], RTLD_NOW);
    flexplore::detail::require(library != nullptr, "{} cannot be loaded", argv[4]);
    for (const int count : {1, 100}) flexplore::speed::compare(model, library, count);
  });
}
