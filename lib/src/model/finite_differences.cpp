#include <algorithm>

#include "flexplore/generator.hpp"
#include "model/verify.hpp"
#include "support/require.hpp"

namespace flexplore::detail {

double finite_difference_error(Model model, VectorIn z, double step) {
  const int d = model.states();
  const int n = model.parameter_count();
  const int r = model.feature_width();
  require_finite("z", z, d + model.inputs());
  const Vector theta = model.parameters();
  Generator generator(0);
  const auto random_like = [&](VectorIn values) -> Vector {
    return values.unaryExpr([&](double x) { return generator.uniform(-1, 1) * (1 + std::abs(x)); });
  };
  const auto rate = [&](const Vector& at) {
    return model.rate(at.head(d), at.tail(at.size() - d));
  };
  const auto features = [&](const Vector& at) {
    Matrix result(n, r);
    model.features(at.transpose(), result);
    return result;
  };
  double worst = 0;
  // A difference cannot resolve a slope far below the size of the function itself.
  const auto compare = [&](MatrixIn exact, MatrixIn after, MatrixIn before) {
    const Matrix difference = (after - before) / (2 * step);
    const double size = std::max({difference.norm(), exact.norm(), 0.01 * after.norm(), 1e-300});
    const double error = (exact - difference).norm() / size;
    if (!(error <= worst) && !std::isnan(worst)) worst = error;
  };

  for (int trial = 0; trial < 4; ++trial) {
    const Vector along_z = random_like(z);
    Vector f(d);
    Matrix slope(d, 1);
    model.slopes(z, along_z, f, slope);
    compare(slope, rate(z + step * along_z), rate(z - step * along_z));
    Matrix mixed(n, 2 * r);
    model.feature_slopes(z, along_z, mixed);
    compare(mixed.rightCols(r), features(z + step * along_z), features(z - step * along_z));

    const Vector along_theta = random_like(theta);
    Matrix jacobian(d, n);
    model.parameter_jacobian(z, jacobian);
    const Matrix target = (f + random_like(f)).transpose();
    Vector gradient(n);
    model.loss_gradient(z.transpose(), target, gradient);
    model.set_parameters(theta + step * along_theta);
    const Vector after = rate(z);
    model.set_parameters(theta - step * along_theta);
    const Vector before = rate(z);
    model.set_parameters(theta);
    const auto loss = [&](const Vector& rates) {
      return Matrix::Constant(1, 1, (rates - target.transpose()).squaredNorm() / d);
    };
    compare(jacobian.lazyProduct(along_theta), after, before);
    compare(Matrix::Constant(1, 1, gradient.dot(along_theta)), loss(after), loss(before));
  }
  return worst;
}

}  // namespace flexplore::detail
