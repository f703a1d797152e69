#include "plan/policies/input_shapes.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>

#include "estimate/rivals/term.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

/// The rivals together count for this share of the model's parameters. A plan then spends about
/// that share of its information on them, so the errors grow by half of it.
constexpr double kRivalWeight = 0.1;

}  // namespace

InputShapes::InputShapes(const InputLimits& limits, int parameters)
    : weight_(kRivalWeight * parameters / static_cast<double>(kRivals * limits.rest().size())),
      middle_(limits.rest().size()),
      amplitude_(limits.amplitude()),
      features_(kFeatures, kLevels * middle_.size()),
      counts_(Matrix::Zero(kLevels, middle_.size())),
      planned_(counts_) {
  limits.middle(middle_);
  for (Eigen::Index j = 0; j < middle_.size(); ++j) {
    const double rest = amplitude_[j] > 0 ? std::clamp(-middle_[j] / amplitude_[j], -1.0, 1.0) : 0;
    for (int level = 0; level < kLevels; ++level) {
      const double s = 2.0 * level / (kLevels - 1) - 1;
      double* feature = &features_(0, j * kLevels + level);
      *feature++ = 1;
      *feature++ = s;
      for (const Form form : {Form::dead_zone, Form::asymmetry, Form::saturation}) {
        const Term term{form, Port::input, 0, 0, form == Form::saturation ? 0 : rest};
        term.write_secants(s, feature);
        feature += term.entry().sizes;
      }
    }
  }
}

Eigen::Index InputShapes::level_of(Eigen::Index input, double value) const {
  const double s = std::fmax(std::fmin((value - middle_[input]) / amplitude_[input], 1), -1);
  return std::lrint((s + 1) / 2 * (kLevels - 1));
}

void InputShapes::note(VectorIn u) {
  for (Eigen::Index j = 0; j < u.size(); ++j) counts_(level_of(j, u[j]), j) += 1;
}

double InputShapes::log_determinant(Eigen::Index input, bool with_plan) const {
  using Square = Eigen::Matrix<double, kFeatures, kFeatures>;
  Square gram = Square::Identity();
  for (int level = 0; level < kLevels; ++level) {
    const double count = counts_(level, input) + (with_plan ? planned_(level, input) : 0);
    const auto feature = features_.col(input * kLevels + level).head<kFeatures>();
    if (count > 0) gram.noalias() += count * feature * feature.transpose();
  }
  return 2 * std::log(gram.llt().matrixLLT().diagonal().prod());
}

double InputShapes::gain() const {
  double sum = 0;
  for (Eigen::Index j = 0; j < counts_.cols(); ++j)
    sum += log_determinant(j, true) - log_determinant(j, false);
  return weight_ * sum / 2;
}

void InputShapes::serialize(Archive& archive) {
  archive.numbers(counts_);
  require(counts_.minCoeff() >= 0, "the count of an input's level is negative");
}

}  // namespace flexplore::detail
