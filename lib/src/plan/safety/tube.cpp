#include "plan/safety/tube.hpp"

#include <algorithm>
#include <cmath>

#include "flexplore/generator.hpp"
#include "support/product.hpp"

namespace flexplore::detail {
namespace {

constexpr int kLongestTube = 512;
/// The posterior takes the plant to be linear, and so is too sure. On the proving ground, no other
/// choice does as much to keep runs inside.
constexpr double kDrawnDeviations = 2.5;
/// After so many steps the tube widens no further, as the backup would have learned by then.
constexpr int kWideningSteps = 68;
/// Beside a controller, the backup counts on this share of the rate and of the range. A loop that
/// runs out of either can fall, and the drive may saturate earlier than it is said to.
constexpr double kReliedShare = 0.7;
/// The tube covers this many times a checked forecast's error, up to the most, and forgets that
/// within the last number of steps.
constexpr double kCoveredErrors = 2, kMostCaution = 10, kCautionSteps = 200;

/// Each lane's memory, times these weights.
template <class Lanes>
void weigh(const Lanes& memories, const Matrix& weights, Lanes& sums) {
  add_product(sums.setZero(), memories, weights);
}

}  // namespace

Tube::Tube(const LinearModel& model, const Backup& backup, int bounded, int least_steps)
    : model_(model),
      backup_(backup),
      bounded_(bounded),
      least_steps_(least_steps),
      normals_(model.size(), model.outputs() * kPlants),
      coefficients_(kPlants, model.size() * model.outputs()),
      arrived_(kPlants, model.size()),
      memories_(arrived_),
      inputs_(kPlants, model.inputs()),
      nominals_(inputs_),
      sums_(inputs_),
      steers_(inputs_),
      changes_(kPlants, model.outputs()),
      draw_(model.size(), model.outputs()),
      settling_(bounded),
      checked_coefficients_(Lanes::Zero(kPlants, coefficients_.cols())),
      checked_memories_(Lanes::Zero(kPlants, model.size())),
      errors_(Vector::Zero(bounded)),
      widths_(errors_),
      latest_errors_(errors_),
      caution_(Vector::Ones(bounded)) {
  // They stay the same, or else an input would only have to wait for a lucky draw.
  Generator generator(0);
  for (double& normal : normals_.reshaped()) normal = generator.normal();
}

Tube::Walls Tube::make_walls() const {
  const Matrix wall = Matrix::Zero(bounded_, std::max(kLongestTube, least_steps_));
  return {wall, wall, wall};
}

void Tube::start(MatrixIn pending) {
  const int p = model_.outputs();
  coefficients_.row(0) = model_.coefficients().reshaped().transpose().array();
  for (int plant = 1; plant < kPlants; ++plant) {
    model_.draw(normals_.middleCols(plant * p, p), draw_);
    coefficients_.row(plant) =
        coefficients_.row(0) + kDrawnDeviations * draw_.reshaped().transpose().array();
  }
  arrived_.rowwise() = model_.memory().row(0).array();
  if (checked_ == kUnchecked) {
    checked_coefficients_ = coefficients_;
    checked_memories_ = arrived_;
    checked_ = 0;
    errors_.setZero();
    widths_.setZero();
  }
  for (delay_ = 0; delay_ < pending.cols(); ++delay_) {
    inputs_.rowwise() = pending.col(delay_).transpose().array();
    advance(coefficients_, arrived_, delay_);
  }
}

void Tube::advance(const Lanes& coefficients, Lanes& memories, int step, bool has_law) {
  const int n = model_.size();
  model_.age_inputs(memories);
  for (int j = 0; j < model_.inputs(); ++j) memories.col(model_.input_head(j)) = inputs_.col(j);
  const auto residuals = model_.residuals();
  const auto kept = static_cast<int>(residuals.cols());
  for (int plant = 0, at = kept > 0 ? step % kept : 0; plant < kPlants; ++plant) {
    if (plant == 0 || kept == 0) {
      changes_.row(plant).setZero();
      continue;
    }
    changes_.row(plant) = residuals.col(at).transpose().array();
    at += kept / (kPlants - 1);
    if (at >= kept) at -= kept;
  }
  for (int k = 0; k < model_.outputs(); ++k) {
    Lane sum = changes_.col(k);
    for (int i = 0; i < n; ++i) sum += coefficients.col(k * n + i) * memories.col(i);
    changes_.col(k) = sum;
  }
  if (has_law) weigh(memories, model_.law(), nominals_);
  model_.age_outputs(memories);
  for (int k = 0; k < model_.outputs(); ++k) memories.col(model_.output_head(k)) += changes_.col(k);
}

void Tube::limit_sums(const Drive& drive, double share) {
  for (int j = 0; j < model_.inputs(); ++j) {
    auto sum = sums_.col(j);
    sum = (nominals_.col(j) + inputs_.col(j))
              .max(share * drive.lowest[j])
              .min(share * drive.highest[j])
              .max(sum - share * drive.rate[j])
              .min(sum + share * drive.rate[j]);
    inputs_.col(j) = sum - nominals_.col(j);
  }
}

bool Tube::check(VectorIn input, VectorIn outputs) {
  if (checked_ == kUnchecked) return false;
  inputs_.rowwise() = input.transpose().array();
  advance(checked_coefficients_, checked_memories_, checked_++);
  if (!(checked_memories_.abs().sum() < 1e100)) {
    checked_memories_.setZero();
    drop_check();
    return false;
  }
  for (int k = 0; k < bounded_; ++k) {
    const auto forecasts = checked_memories_.col(model_.output_head(k));
    errors_[k] += latest_errors_[k] = std::abs(outputs[k] - forecasts[0]);
    widths_[k] += (forecasts - forecasts[0]).abs().maxCoeff();
    caution_[k] += (1 - caution_[k]) / kCautionSteps;
    if (4 * checked_ >= kCheckedSteps && widths_[k] > 0)
      caution_[k] =
          std::max(caution_[k], std::min(kCoveredErrors * errors_[k] / widths_[k], kMostCaution));
  }
  if (checked_ == kCheckedSteps) drop_check();
  return true;
}

void Tube::serialize(Archive& archive) {
  for (Lanes* part : {&checked_coefficients_, &checked_memories_})
    archive.numbers(Eigen::Map<Matrix>(part->data(), kPlants, part->cols()));
  archive.integer(checked_, kUnchecked, kCheckedSteps - 1);
  for (Vector* part : {&errors_, &widths_, &caution_}) archive.numbers(*part);
}

void Tube::write_backup(const Drive& drive, VectorOut input) const {
  for (int j = 0; j < model_.inputs(); ++j) {
    const double change = arrived_.row(0).matrix().dot(backup_.gain().col(j));
    input[j] =
        arrived_(0, model_.input_head(j)) + std::clamp(change, -drive.rate[j], drive.rate[j]);
  }
  input = input.cwiseMax(drive.low).cwiseMin(drive.high);
}

void Tube::roll_out(VectorIn first, const Drive& drive, VectorIn room, int least, Walls& walls) {
  memories_ = arrived_;
  inputs_.rowwise() = first.transpose().array();
  nominals_.rowwise() = drive.nominal.transpose().array();
  sums_.rowwise() = drive.sent.transpose().array();
  const Matrix& gain = backup_.gain();
  // Past a bridged delay, the memory is no longer the one that the controller sees.
  const bool has_law = delay_ == 0 && !model_.law().isZero(0);
  settling_.start(least_steps_);
  for (int t = 0; t < walls.low.cols(); ++t) {
    if (t == 0 || has_law) limit_sums(drive, t == 0 ? 1 : kReliedShare);
    advance(coefficients_, memories_, delay_ + t, has_law);
    walls.steps = t;
    for (int k = 0; k < bounded_; ++k) {
      const auto outputs = memories_.col(model_.output_head(k));
      // Each draw stands for its opposite too.
      const double middle = outputs[0];
      const double width = t < kWideningSteps
                               ? caution_[k] * (outputs - outputs[0]).abs().maxCoeff()
                               : walls.high(k, t - 1) - walls.middle(k, t - 1);
      walls.is_lost = !(std::abs(middle) + width < 1e6 * room[k]);
      if (walls.is_lost) return;
      walls.low(k, t) = middle - width;
      walls.middle(k, t) = middle;
      walls.high(k, t) = middle + width;
      settling_.note(t, k, middle);
    }
    if (++walls.steps == settling_.end()) {
      bool rests = walls.steps >= least;
      for (int k = 0; k < bounded_; ++k) rests = rests && settling_.rests(k, room[k]);
      if (rests) return;
      settling_.lengthen();
    }
    weigh(memories_, gain, steers_);
    for (int j = 0; j < model_.inputs(); ++j) {
      inputs_.col(j) = (inputs_.col(j) + steers_.col(j).max(-drive.rate[j]).min(drive.rate[j]))
                           .max(drive.low[j])
                           .min(drive.high[j]);
    }
  }
}

}  // namespace flexplore::detail
