// Times the library's private parts, one at a time.

#include <fmt/format.h>

#include <functional>
#include <map>

#include "cli/program.hpp"
#include "estimate/information/gram_inverse.hpp"
#include "model/state.hpp"
#include "registry/registry.hpp"
#include "speed/blas.hpp"
#include "speed/stopwatch.hpp"
#include "support/require.hpp"

namespace flexplore::speed {
namespace {

/// The whole step comes from a real run. The parts are timed alone, on the learned model.
void parts() {
  report::Table table{{"system", "n", "step (us)", "p99", "loss gradient", "features",
                       "Gram update", "mixed derivatives", "whitening", "construction (ms)"}};
  for (const char* name : {"cartpole", "quadrotor", "arm"}) {
    const auto system = systems::make_system(name, 0);
    const Options& options = system->description().options;
    const double construction =
        time_of(5, [&] { const Explorer built(system->make_model(Engine::compiled), options); });
    Model model = system->make_model(Engine::compiled);
    const experiment::Recording run = explore(*system, model, options, 5000);

    const int d = model.states();
    const int m = model.inputs();
    const int n = model.parameter_count();
    const int r = model.feature_width();
    Matrix points = Matrix::Random(100, d + m);
    const Matrix rates = Matrix::Random(100, d);
    const Matrix directions = Matrix::Random(d + m, m);
    Vector z = Vector::Random(d + m);
    Vector gradient(n);
    Matrix features(n, (1 + m) * r);
    Matrix whitened = features;
    detail::GramInverse gram(detail::sparsity_of(model), d, n, {1e-3, 0, 1, n, true});
    table.rows.push_back(
        {name, std::to_string(n), figure(run.step_us_median), figure(run.step_us_p99)});
    for (const std::function<void()>& part : std::vector<std::function<void()>>{
             [&] { model.loss_gradient(points, rates, gradient); },
             [&] {
               points.row(0) *= -1;
               model.features(points.topRows(1), features.leftCols(r));
             },
             [&] { gram.add(features.leftCols(r)); },
             [&] { model.feature_slopes(z *= -1, directions, features); },
             [&] { gram.whiten(features, whitened); }}) {
      table.rows.back().push_back(figure(time_of(5000, part)));
    }
    table.rows.back().push_back(figure(construction / 1000));
  }
  fmt::print("{}", table.text());
}

void gram() {
  report::Table table{{"n", "update (us)", "dsymv and dsyr (us)", "ratio"}};
  for (const int n : {100, 1000, 4000}) {
    detail::Factor factor(n, 1);
    Eigen::MatrixXd inverse = Eigen::MatrixXd::Identity(n, n);
    detail::Aligned row(factor.stride());
    detail::Aligned scratch(factor.stride() + 1);
    const auto draw = [&] { Eigen::Map<Vector>(row.data(), n).setRandom(); };
    const double ours = time_of(101, [&] {
      draw();
      factor.add(row.data(), 1, scratch.data());
    });
    const double theirs = time_of(101, [&] {
      draw();
      dsymv_("U", &n, &kOne, inverse.data(), &n, row.data(), &kStep, &kZero, scratch.data(),
             &kStep);
      const Eigen::Map<Vector> weighted(scratch.data(), n);
      const double alpha = -1 / (1 + weighted.dot(Eigen::Map<Vector>(row.data(), n)));
      dsyr_("U", &n, &alpha, scratch.data(), &kStep, inverse.data(), &n);
    });
    table.rows.push_back({std::to_string(n), figure(ours), figure(theirs), figure(ours / theirs)});
  }
  fmt::print("{}", table.text());
}

}  // namespace
}  // namespace flexplore::speed

int main(int argc, char** argv) {
  namespace speed = flexplore::speed;
  return flexplore::cli::run_program([&] {
    const std::map<std::string, void (*)()> tables{{"parts", speed::parts}, {"gram", speed::gram}};
    flexplore::detail::require(argc == 2 && tables.contains(argv[1]),
                               "usage: flexplore-parts parts|gram");
    tables.at(argv[1])();
  });
}
