#include "model/verify.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>
#include <utility>

#include "compiled/tape.hpp"
#include "flexplore/generator.hpp"
#include "model/test_points.hpp"

namespace flexplore::detail {
namespace {

using Eigen::ArrayXXd;
using Eigen::Index;

constexpr Index kMostAxes = 16;
// Beside the tolerance of the whole result, each entry of a derivative must be right to this share
// of itself. What float loses to cancellation is allowed for by shares of its row and of the whole.
constexpr double kOfEntry = 1e-2;
constexpr double kOfRow = 1e-4;
constexpr double kOfWhole = 2e-6;
/// A rate is held to its own size, but to no less than this share of its usual one.
constexpr double kOfUsualRate = 1e-3;
/// A derivative below this shows nothing: float may have lost it to underflow.
constexpr double kFaintest = 1e-15;
// A difference is put down to rounding if it is within kRoundingMargin of what rounding errors,
// put in on purpose, do to the compiled engine in one of kRoundingTrials.
constexpr Rounding kFloatRounding{.share = 1e-6, .underflow = 1e-38};
constexpr Rounding kDoubleRounding{.share = 1e-13, .underflow = 1e-300};
constexpr double kRoundingMargin = 32;
constexpr unsigned kRoundingTrials = 8;
/// Autograd takes milliseconds for the derivatives at a point, and as long to throw.
constexpr int kMostSoughtPoints = 4, kMostExpectedFailures = 3;
constexpr Index kMostGivenPoints = 64;

/// Where the reference is not finite, the point is outside the model's domain and does not count.
ArrayXXd finite_sizes(const Matrix& values) {
  ArrayXXd sizes = values.array().abs();
  for (double& size : sizes.reshaped()) size = std::isfinite(size) ? size : 0;
  return sizes;
}

class Comparison {
 public:
  explicit Comparison(const EngineOnTrial& trial)
      : trial_(trial),
        graph_(trial.recording.graph.value()),
        reference_(trial.source.make_autograd_engine(trial.sparsity)),
        d_(trial.source.outputs()),
        n_(trial.source.parameter_count()),
        width_(trial.sparsity.width),
        tolerance_(trial.recording.rough ? 2e-3 : 1e-9),
        theta_(n_),
        unseen_(n_),
        failure_(std::exchange(trial.source.failure, {})) {
    trial.source.read(theta_);
    for (const Sparsity::Block& block : trial.sparsity.blocks) {
      for (const int i : block.parameters) unseen_[i] = true;
    }
  }
  Comparison(const Comparison&) = delete;
  Comparison& operator=(const Comparison&) = delete;
  ~Comparison() { trial_.source.failure = std::move(failure_); }

  [[nodiscard]] const Vector& theta() const { return theta_; }
  void use(const Vector& theta) {
    trial_.source.write(theta);
    trial_.source.read(theta_);  // as the module has rounded it
    trial_.engine.set_parameters(theta_);
    reference_->set_parameters(theta_);
  }

  Matrix draw(Index rows, Index columns, double low, double high) {
    return Matrix::NullaryExpr(rows, columns, [&] { return generator_.uniform(low, high); });
  }

  /// Compares the rates, and returns the points at which autograd has them.
  Matrix values(Matrix points) {
    if (trial_.source.single_precision()) points = points.cast<float>().cast<double>();
    const Compute predict = [&](Derivatives& engine, Matrix& out) { engine.predict(points, out); };
    Matrix ours(points.rows(), d_);
    predict(trial_.engine, ours);
    const Matrix theirs = reference_rates(points, ours);
    ArrayXXd sizes = finite_sizes(theirs);
    for (Index k = 0; k < d_; ++k) {
      std::vector<double> column(sizes.col(k).begin(), sizes.col(k).end());
      std::ranges::sort(column);
      sizes.col(k) += kOfUsualRate * std::min(1.0, column[column.size() / 2]);
    }
    judge("the rates", ours, theirs, tolerance_ * sizes, predict);
    std::vector<Index> inside;
    for (Index i = 0; i < points.rows(); ++i) {
      if (theirs.row(i).array().isFinite().any()) inside.push_back(i);
    }
    return points(inside, Eigen::all);
  }

  /// Points of order one get the closest look: there, few units saturate and little cancels.
  void derivatives(const Matrix& points, bool order_one) {
    if (points.rows() == 0 || !disagreement.empty()) return;
    each_entry_ = order_one;
    const Index columns = points.cols();
    const Matrix targets = draw(points.rows(), d_, -1, 1);
    const Matrix direction = draw(columns, 1, -1, 1);
    // One entry of z at a time, so that a large slope cannot hide a small one that is wrong.
    Matrix axes = Matrix::Zero(columns, std::min(columns, kMostAxes));
    for (Index i = 0; i < columns; ++i) axes(i, i % axes.cols()) = direction(i);
    const Vector z = points.row(0).transpose();
    const Matrix some = points.topRows(std::min<Index>(points.rows(), 2));

    if (order_one) {
      compare("the loss gradient", n_, 1, 0, [&](Derivatives& engine, Matrix& out) {
        engine.loss_gradient(points, targets, out.col(0), Vector::Ones(targets.cols()));
      });
    }
    const ArrayXXd slopes =
        compare("df/dz", d_, 1 + axes.cols(), 0, [&](Derivatives& engine, Matrix& out) {
          engine.slopes(z, axes, out.col(0), out.rightCols(axes.cols()));
        });
    const double least = order_one ? 0 : slopes.maxCoeff();
    const ArrayXXd features =
        compare("df/dtheta", n_, some.rows() * width_, least,
                [&](Derivatives& engine, Matrix& out) { engine.features(some, out); });
    compare("d2f/dz dtheta", n_, 2 * width_, std::max(least, features.maxCoeff()),
            [&](Derivatives& engine, Matrix& out) { engine.feature_slopes(z, direction, out); });

    saw_slopes = saw_slopes || slopes.maxCoeff() > kFaintest;
    saw_features = saw_features || features.maxCoeff() > kFaintest;
    for (Index i = 0; i < n_; ++i)
      unseen_[i] = unseen_[i] && features.row(i).maxCoeff() <= kFaintest;
  }

  /// Compares the derivatives at points that bring parameters into play which no point has yet. The
  /// compiled engine finds those.
  void seek_unseen(const Matrix& points) {
    Matrix features(n_, width_);
    for (Index i = 0, found = 0; i < points.rows() && found < kMostSoughtPoints; ++i) {
      if (std::ranges::count(unseen_, true) == 0) return;
      trial_.engine.features(points.row(i), features);
      const Vector sizes = finite_sizes(features).rowwise().maxCoeff();
      bool shows_more = false;
      for (Index j = 0; j < n_; ++j) {
        shows_more = shows_more || (unseen_[j] && sizes[j] > kFaintest && sizes[j] < 1 / kFaintest);
      }
      if (!shows_more) continue;
      derivatives(points.row(i), false);
      ++found;
    }
  }

  /// Runs the comparisons in `body`.
  void run(const std::function<void()>& body) {
    try {
      body();
    } catch (const std::exception& error) {
      const std::string& failure = trial_.source.failure;
      const std::string cause = failure.empty() ? error.what() : failure;
      disagreement = "autograd failed at a test point: " + cause.substr(0, cause.find('\n'));
    }
  }

  std::string disagreement;
  bool saw_slopes = false, saw_features = false;

 private:
  using Compute = std::function<void(Derivatives&, Matrix&)>;

  /// NaN where forward throws, as at a singular matrix.
  Matrix reference_rates(const Matrix& points, const Matrix& ours) {
    Matrix rates = Matrix::Constant(points.rows(), d_, std::numeric_limits<double>::quiet_NaN());
    const auto works_at = [&](const std::vector<Index>& rows) {
      if (rows.empty()) return true;
      try {
        Matrix found(std::ssize(rows), d_);
        reference_->predict(Matrix(points(rows, Eigen::all)), found);
        rates(rows, Eigen::all) = found;
        return true;
      } catch (const std::exception&) {
        trial_.source.failure.clear();
        return false;
      }
    };
    for (const bool expected : {true, false}) {
      std::vector<Index> rows;
      for (Index i = 0; i < points.rows(); ++i) {
        if (ours.row(i).allFinite() == expected) rows.push_back(i);
      }
      if (works_at(rows)) continue;
      int failures = 0;
      for (const Index i : rows) {
        if (!works_at({i}) && !expected && ++failures == kMostExpectedFailures) break;
      }
    }
    return rates;
  }

  /// Returns the sizes of the reference. Errors are relative to the largest, or to `least_size`.
  ArrayXXd compare(const char* what, Index rows, Index columns, double least_size,
                   const Compute& compute) {
    Matrix ours(rows, columns);
    Matrix theirs(rows, columns);
    compute(trial_.engine, ours);
    compute(*reference_, theirs);
    ArrayXXd sizes = finite_sizes(theirs);
    const double size = std::max(sizes.maxCoeff(), least_size);
    ArrayXXd allowed = ArrayXXd::Constant(rows, columns, tolerance_ * size);
    if (each_entry_) {
      const Eigen::ArrayXd floors = kOfRow * sizes.rowwise().maxCoeff() + kOfWhole * size;
      allowed = allowed.min((kOfEntry * sizes).colwise() + floors);
    }
    judge(what, ours, theirs, allowed, compute);
    return sizes;
  }

  void judge(const char* what, const Matrix& ours, const Matrix& theirs, const ArrayXXd& allowed,
             const Compute& compute) {
    if (!disagreement.empty()) return;
    const double underflow = trial_.recording.rough ? 1e-20 : 1e-30;
    const auto error = [&](Index i) {
      return std::abs(ours(i) - theirs(i)) - allowed(i) - underflow;
    };
    std::vector<Index> wrong;
    for (Index i = 0; i < ours.size(); ++i) {
      if (std::isfinite(theirs(i)) && !(error(i) <= 0)) wrong.push_back(i);
    }
    // Each trial has a twin with the opposite errors, so that one of them crosses a nearby jump.
    for (unsigned trial = 0; trial < kRoundingTrials && !wrong.empty(); ++trial) {
      Rounding rounding = trial_.recording.rough ? kFloatRounding : kDoubleRounding;
      rounding.seed = trial / 2;
      if (trial % 2 == 1) rounding.share = -rounding.share;
      const auto engine = make_rounding_engine(graph_, trial_.sparsity, rounding);
      engine->set_parameters(theta_);
      Matrix moved = ours;
      compute(*engine, moved);
      std::erase_if(wrong, [&](Index i) {
        return std::isfinite(moved(i)) != std::isfinite(ours(i)) ||
               error(i) <= kRoundingMargin * std::abs(moved(i) - ours(i));
      });
    }
    if (wrong.empty()) return;
    disagreement = fmt::format(
        "{} of the recorded forward pass and of autograd differ ({:.10g} against {:.10g}); forward "
        "may read tensor data directly",
        what, ours(wrong[0]), theirs(wrong[0]));
  }

  const EngineOnTrial& trial_;
  const Graph& graph_;
  std::unique_ptr<Derivatives> reference_;
  Index d_, n_, width_;
  double tolerance_;
  Vector theta_;
  std::vector<bool> unseen_;  ///< the parameters that have shown no derivative yet
  std::string failure_;       ///< the source's, which a throw at a test point must not replace
  bool each_entry_ = false;
  Generator generator_{0};
};

}  // namespace

std::string find_disagreement(const EngineOnTrial& trial, bool needs_parameters) {
  Comparison comparison(trial);
  const Graph& graph = trial.recording.graph.value();
  const Vector original = comparison.theta();
  const Matrix far = far_test_points(graph, original);
  const auto near = [&](Index count, double low, double high) {
    return comparison.values(comparison.draw(count, graph.input_count(), low, high));
  };
  comparison.run([&] {
    comparison.use(original);
    near(1, 0, 0);
    near(16, -1, 1);
    comparison.values(far);
    // Parameters that start at zero would hide the terms that they multiply.
    const Vector shift = comparison.draw(original.size(), 1, 0.05, 0.2);
    comparison.use((original.array() == 0).select(shift, original.array() * (1 - shift.array())));
    comparison.derivatives(near(3, -1, 1), true);
    comparison.derivatives(near(3, 0.1, 0.9), true);
    const Matrix inside = comparison.values(far);
    if (needs_parameters) comparison.seek_unseen(inside);
    if (!comparison.saw_slopes) comparison.derivatives(near(1, 300, 400), false);
  });
  comparison.use(original);
  const bool compared = comparison.saw_features || (comparison.saw_slopes && !needs_parameters);
  if (comparison.disagreement.empty() && !compared) {
    return "the derivatives are zero or not finite at every test point, so they cannot be checked";
  }
  return comparison.disagreement;
}

std::string find_disagreement_at(const EngineOnTrial& trial, MatrixIn points) {
  // Each column's extremes, and then rows from all over.
  std::vector<Index> rows;
  for (Index j = 0; j < std::min(points.cols(), kMostAxes); ++j) {
    Index lowest = 0;
    Index highest = 0;
    for (Index i = 0; i < points.rows(); ++i) {
      if (points(i, j) < points(lowest, j) || std::isnan(points(lowest, j))) lowest = i;
      if (points(i, j) > points(highest, j) || std::isnan(points(highest, j))) highest = i;
    }
    rows.insert(rows.end(), {lowest, highest});
  }
  const Index spread = std::min(points.rows(), kMostGivenPoints);
  for (Index i = 0; i < spread; ++i) rows.push_back(points.rows() - 1 - i * points.rows() / spread);
  std::erase_if(rows, [&](Index i) { return !points.row(i).allFinite(); });
  if (rows.empty()) return {};

  Comparison comparison(trial);
  comparison.run([&] {
    const Matrix inside = comparison.values(points(rows, Eigen::all));
    comparison.derivatives(inside.bottomRows(std::min<Index>(inside.rows(), 1)), false);
  });
  return comparison.disagreement;
}

}  // namespace flexplore::detail
