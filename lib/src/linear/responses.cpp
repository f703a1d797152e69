#include <Eigen/LU>
#include <algorithm>
#include <cmath>
#include <numbers>

#include "flexplore/linearize.hpp"
#include "linear/matrix_functions.hpp"
#include "support/require.hpp"

namespace flexplore {
namespace {

using Complex = std::complex<double>;
using Eigen::Index;
using Eigen::MatrixXcd;

/// A response is outwards [A B; C D] inwards, to first order in a change of that matrix.
struct Resolvent {
  Resolvent(const LinearSystem& system, const std::vector<double>& matrices, double frequency) {
    const Index d = std::ssize(system.x), m = std::ssize(system.u), p = std::ssize(system.y);
    const MatrixXcd whole = Matrix::Map(matrices.data(), d + p, d + m).cast<Complex>();
    const MatrixXcd inverse =
        (Complex(0, frequency) * MatrixXcd::Identity(d, d) - whole.topLeftCorner(d, d))
            .partialPivLu()
            .inverse();
    inwards.resize(d + m, m);
    inwards << inverse * whole.topRightCorner(d, m), MatrixXcd::Identity(m, m);
    outwards.resize(p, d + p);
    outwards << whole.bottomLeftCorner(p, d) * inverse, MatrixXcd::Identity(p, p);
    response = whole.bottomRows(p) * inwards;
  }

  MatrixXcd inwards, outwards, response;
};

/// The standard errors of a response's magnitude and phase.
std::pair<Matrix, Matrix> errors_of(const LinearSystem& system, const Resolvent& own,
                                    double frequency) {
  const Eigen::ArrayXXd sizes = own.response.array().abs();
  const Eigen::ArrayXXcd back = (sizes > 0).select(own.response.array().conjugate() / sizes, 1);
  Eigen::ArrayXXd along = Eigen::ArrayXXd::Zero(sizes.rows(), sizes.cols()), across = along;
  for (const std::vector<double>& deviation : system.deviations) {
    const auto move = Matrix::Map(deviation.data(), own.outwards.cols(), own.inwards.rows());
    const Eigen::ArrayXXcd change = back * (own.outwards * (move * own.inwards)).array();
    along += change.real().square();
    across += change.imag().square();
  }
  // An error that is large beside the response changes its magnitude and its phase alike.
  const Eigen::ArrayXXd turn = (across.sqrt() / (sizes + 1e-300)).min(std::numbers::pi);
  const Eigen::ArrayXXd stretch = (along.sqrt() / (sizes + 1e-300)).min(1.0);
  const double lag = std::abs(frequency) * system.lag;
  Eigen::ArrayXXd magnitude = along + across * (turn / 2).min(1.0).square() +
                              (sizes * (1 - 1 / std::hypot(1, lag))).square();
  Eigen::ArrayXXd phase =
      turn.square() + (stretch.pow(4) * std::numbers::pi / 2).square() + lag * lag;
  for (const std::vector<double>& rival : system.rivals) {
    const Eigen::ArrayXXcd other = Resolvent(system, rival, frequency).response.array();
    magnitude += (other.abs() - sizes).square();
    phase += (back * other).arg().square();
  }
  return {magnitude.sqrt(), phase.sqrt().min(std::numbers::pi)};
}

template <class Number, class Values>
void append_rows(std::vector<Number>& list, const Values& values) {
  for (const auto& row : values.rowwise()) list.insert(list.end(), row.begin(), row.end());
}

}  // namespace

FrequencyResponse LinearSystem::frequency_response(const std::vector<double>& frequencies) const {
  detail::require_finite("the frequencies",
                         Vector::Map(frequencies.data(), std::ssize(frequencies)),
                         std::ssize(frequencies));
  FrequencyResponse result;
  for (const double frequency : frequencies) {
    const Resolvent own(*this, matrices, frequency);
    append_rows(result.values, MatrixXcd(own.response * std::polar(1.0, -frequency * delay)));
    if (deviations.empty()) continue;
    const auto [magnitude, phase] = errors_of(*this, own, frequency);
    append_rows(result.magnitude_error, magnitude);
    append_rows(result.phase_error, phase);
  }
  return result;
}

std::vector<double> LinearSystem::step_response(const std::vector<double>& times) const {
  detail::require_finite("the times", Vector::Map(times.data(), std::ssize(times)),
                         std::ssize(times));
  const Index states = std::ssize(x), inputs = std::ssize(u), outputs = std::ssize(y);
  Matrix rates = Matrix::Zero(states + inputs, states + inputs);
  rates.topRows(states) = whole().topRows(states);
  std::vector<double> result;
  for (const double time : times) {
    Matrix values = Matrix::Zero(outputs, inputs);
    if (time >= delay)
      values = whole().bottomRows(outputs) *
               detail::exponential_of((time - delay) * rates).rightCols(inputs);
    append_rows(result, values);
  }
  return result;
}

}  // namespace flexplore
