#include "model/verify.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "flexplore/generator.hpp"

namespace flexplore::detail {
namespace {

using Eigen::Index;

constexpr Index kMostAxes = 16;
// Beside the tolerance of the whole result, each entry of a derivative must be right to this share
// of itself. What float loses to cancellation is allowed for by shares of its row and of the whole.
constexpr double kOfEntry = 1e-2;
constexpr double kOfRow = 1e-4;
constexpr double kOfWhole = 2e-6;

/// Where the reference is not finite, the point is outside the model's domain and does not count.
double largest_finite(MatrixIn values) {
  return values.array().isFinite().select(values.array().abs(), 0).maxCoeff();
}

class Comparison {
 public:
  Comparison(Derivatives& engine, Derivatives& reference, const Source& source,
             const ModelOptions& sizes, int width)
      : engines_{&engine, &reference},
        d_(source.outputs()),
        columns_(sizes.states + sizes.inputs),
        n_(source.parameter_count()),
        width_(width),
        tolerance_(source.single_precision() ? 2e-3 : 1e-9) {}

  Matrix draw(Index rows, Index columns, double low, double high) {
    return Matrix::NullaryExpr(rows, columns, [&] { return generator_.uniform(low, high); });
  }

  void values(double low, double high) {
    each_entry_ = false;
    const Matrix points = draw(16, columns_, low, high);
    // Rounding grows with the size of the arguments. Far out, only gross differences count.
    compare("the rates", 16, d_, std::clamp(high * high, 1.0, 0.1 / tolerance_), 0,
            [&](Derivatives& engine, Matrix& out) { engine.predict(points, out); });
  }

  void derivatives(double low, double high) {
    each_entry_ = true;
    const Matrix points = draw(3, columns_, low, high);
    const Matrix targets = draw(3, d_, -1, 1);
    const Matrix direction = draw(columns_, 1, -1, 1);
    // One entry of z at a time, so that a large slope cannot hide a small one that is wrong.
    Matrix axes = Matrix::Zero(columns_, std::min(columns_, kMostAxes));
    for (Index i = 0; i < columns_; ++i) axes(i, i % axes.cols()) = direction(i);
    const Vector z = points.row(0).transpose();
    compare("the loss gradient", n_, 1, 1, 0, [&](Derivatives& engine, Matrix& out) {
      engine.loss_gradient(points, targets, out.col(0));
    });
    const double slope =
        compare("df/dz", d_, 1 + axes.cols(), 1, 0, [&](Derivatives& engine, Matrix& out) {
          engine.slopes(z, axes, out.col(0), out.rightCols(axes.cols()));
        });
    const double size =
        compare("df/dtheta", n_, 2 * width_, 1, 0,
                [&](Derivatives& engine, Matrix& out) { engine.features(points.topRows(2), out); });
    derivatives_compared = derivatives_compared || size > 0 || (slope > 0 && !needs_parameters);
    compare("d2f/dz dtheta", n_, 2 * width_, 1, size,
            [&](Derivatives& engine, Matrix& out) { engine.feature_slopes(z, direction, out); });
  }

  std::string disagreement;
  bool needs_parameters = true;
  bool derivatives_compared = false;

 private:
  /// Returns the size of the reference. Errors are relative to that, or to `least_size`.
  template <class Compute>
  double compare(const char* what, Index rows, Index columns, double slack, double least_size,
                 const Compute& compute) {
    if (!disagreement.empty()) return 0;
    std::array<Matrix, 2> results{Matrix(rows, columns), Matrix(rows, columns)};
    for (std::size_t i = 0; i < 2; ++i) compute(*engines_[i], results[i]);
    const auto& [ours, theirs] = results;
    const double size = std::max(largest_finite(theirs), least_size);
    const auto errors = theirs.array().isFinite().select((ours - theirs).array().abs(), 0);
    Eigen::ArrayXXd allowed = Eigen::ArrayXXd::Constant(rows, columns, slack * tolerance_ * size);
    if (each_entry_) {
      const Eigen::ArrayXXd sizes = theirs.array().isFinite().select(theirs.array().abs(), 0);
      const Eigen::ArrayXd floors = kOfRow * sizes.rowwise().maxCoeff() + kOfWhole * size;
      allowed = allowed.min((kOfEntry * sizes).colwise() + floors);
    }
    if (!(errors <= allowed + 1e-30).all()) {
      disagreement = fmt::format(
          "{} of the recorded forward pass and of autograd differ by {:.1e} (relative); forward "
          "may "
          "read tensor data directly, or change precision",
          what, errors.maxCoeff<Eigen::PropagateNaN>() / size);
    }
    return size;
  }

  std::array<Derivatives*, 2> engines_;
  Index d_, columns_, n_, width_;
  double tolerance_;
  bool each_entry_ = false;
  Generator generator_{0};
};

}  // namespace

std::string find_disagreement(Derivatives& engine, Derivatives& reference, Source& source,
                              const ModelOptions& sizes, int width, bool needs_parameters) {
  const int n = source.parameter_count();
  Vector original(n);
  source.read(original);
  const auto use = [&](Vector theta) {
    source.write(theta);
    source.read(theta);  // as the module has rounded it
    engine.set_parameters(theta);
    reference.set_parameters(theta);
  };

  Comparison comparison(engine, reference, source, sizes, width);
  comparison.needs_parameters = needs_parameters;
  try {
    use(original);
    for (const double scale : {0.0, 1e-3, 1.0, 10.0, 1e3}) comparison.values(-scale, scale);
    // Parameters that start at zero would hide the terms that they multiply.
    const Vector shift = comparison.draw(n, 1, 0.05, 0.2);
    use((original.array() == 0).select(shift, original.array() * (1 - shift.array())));
    comparison.values(-1, 1);
    comparison.derivatives(-1, 1);
    comparison.derivatives(0.1, 0.9);
  } catch (const std::exception& error) {
    const std::string cause = error.what();
    comparison.disagreement =
        "autograd failed at a test point: " + cause.substr(0, cause.find('\n'));
  }
  use(original);
  if (comparison.disagreement.empty() && !comparison.derivatives_compared) {
    return "the derivatives are zero or not finite at every test point, so they cannot be checked";
  }
  return comparison.disagreement;
}

}  // namespace flexplore::detail
