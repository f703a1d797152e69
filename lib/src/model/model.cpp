#include "flexplore/model.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <span>

#include "model/state.hpp"
#include "model/verify.hpp"
#include "support/files.hpp"
#include "support/require.hpp"
#include "support/timing_note.hpp"

namespace flexplore {

using detail::ModelState;
using detail::require;
using detail::require_shape;
using detail::require_size;
using detail::Sparsity;

Model detail::model_of(std::unique_ptr<Backend> backend, const ModelOptions& options) {
  return model_of(std::make_shared<ModelState>(std::move(backend), checked(options)));
}

Model detail::model_of(std::shared_ptr<ModelState> state) {
  Model model;
  model.state_ = std::move(state);
  return model;
}

void Model::save(const std::filesystem::path& file) const {
  const ModelState& s = *state_;
  const bool gradients =
      s.source->differentiates() || (s.observation && s.observation->differentiates());
  detail::write_atomically(
      file, s.backend->file_contents({detail::timing_note(s.timing), s.branches, gradients, file}));
}

const std::optional<Timing>& Model::timing() const { return state_->timing; }

int Model::states() const { return state_->d; }
int Model::inputs() const { return state_->m; }
int Model::parameter_count() const { return state_->n; }
int Model::outputs() const { return state_->observation ? state_->observation->outputs() : 0; }
Engine Model::engine() const {
  return state_->reason.empty() ? Engine::compiled : Engine::autograd;
}
const std::string& Model::engine_reason() const { return state_->reason; }
int Model::feature_width() const { return state_->sparsity.width; }
detail::ModelState& detail::state_of(const Model& model) { return *model.state_; }

const Vector& Model::parameters() const {
  state_->current();
  return state_->theta;
}

void Model::set_parameters(VectorIn theta) {
  ModelState& s = *state_;
  require_size("theta", theta.size(), s.n);
  const double largest = s.source->single_precision() ? std::numeric_limits<float>::max()
                                                      : std::numeric_limits<double>::max();
  require(theta.cwiseAbs().maxCoeff<Eigen::PropagateNaN>() <= largest,
          "theta has a value that is not finite in the module's dtype");
  s.theta = theta;
  if (!s.is_extension()) s.source->write(s.theta);
  s.share_parameters();
}

std::string Model::parameter_name(int index) const {
  detail::require_between("the parameter's index", index, 0, state_->n - 1);
  const detail::Source& source = *state_->source;
  return index < source.parameter_count() ? source.parameter_name(index) : "";
}

Role Model::role(int index) const {
  detail::require_between("the parameter's index", index, 0, state_->n - 1);
  return state_->roles[index];
}

std::vector<std::string> Model::names_with(Role role) const {
  std::vector<std::string> names;
  int next = 0;
  for (const detail::Source::Tensor& tensor : state_->source->tensors()) {
    if (tensor.offset < next) continue;  // It is tied to an earlier one.
    next = tensor.offset + tensor.size;
    const auto roles = std::span(state_->roles).subspan(tensor.offset, tensor.size);
    if (std::ranges::count(roles, role) == tensor.size) {
      names.push_back(tensor.name);
      continue;
    }
    for (int i = 0; i < tensor.size; ++i) {
      if (roles[i] == role) names.push_back(parameter_name(tensor.offset + i));
    }
  }
  return names;
}

void Model::rate_into(VectorIn x, VectorIn u, VectorOut rate) const {
  ModelState& s = *state_;
  require_size("x", x.size(), s.d);
  require_size("u", u.size(), s.m);
  s.point << x.transpose(), u.transpose();
  s.current().predict(s.point, Eigen::Map<Matrix>(rate.data(), 1, s.d));
}

void Model::predict(MatrixIn points, MatrixOut rates) const {
  ModelState& s = *state_;
  require_shape("points", points, points.rows(), s.d + s.m);
  require_shape("rates", rates, points.rows(), s.d);
  if (points.rows() > 0) s.current().predict(points, rates);
}

double Model::loss_gradient(MatrixIn points, MatrixIn targets, VectorOut gradient) const {
  ModelState& s = *state_;
  require_shape("points", points, std::max<Eigen::Index>(points.rows(), 1), s.d + s.m);
  require_shape("targets", targets, points.rows(), s.d);
  require_size("gradient", gradient.size(), s.n);
  return s.current().loss_gradient(points, targets, gradient, s.ones);
}

void Model::slopes(VectorIn z, MatrixIn directions, VectorOut rate, MatrixOut slopes) const {
  ModelState& s = *state_;
  require_size("z", z.size(), s.d + s.m);
  require_shape("directions", directions, s.d + s.m, directions.cols());
  require_size("rate", rate.size(), s.d);
  require_shape("slopes", slopes, s.d, directions.cols());
  s.current().slopes(z, directions, rate, slopes);
}

void Model::parameter_jacobian(VectorIn z, MatrixOut jacobian) const {
  ModelState& s = *state_;
  require_size("z", z.size(), s.d + s.m);
  require_shape("jacobian", jacobian, s.d, s.n);
  s.point = z.transpose();
  s.current().features(s.point, s.packed);
  jacobian.setZero();
  for (const Sparsity::Block& block : s.sparsity.blocks) {
    for (int c = 0; c < std::ssize(block.outputs); ++c) {
      for (const int i : block.parameters) jacobian(block.outputs[c], i) = s.packed(i, c);
    }
  }
}

void Model::features(MatrixIn points, MatrixOut features) const {
  ModelState& s = *state_;
  require_shape("points", points, points.rows(), s.d + s.m);
  require_shape("features", features, s.n, points.rows() * s.sparsity.width);
  if (points.rows() > 0) s.current().features(points, features);
}

void Model::feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features) const {
  ModelState& s = *state_;
  require_size("z", z.size(), s.d + s.m);
  require_shape("directions", directions, s.d + s.m, std::max<Eigen::Index>(directions.cols(), 1));
  require_shape("features", features, s.n, (1 + directions.cols()) * s.sparsity.width);
  s.current().feature_slopes(z, directions, features);
}

double Model::check_derivatives(VectorIn z) const {
  return detail::finite_difference_error(*this, z, detail::is_rough(*this) ? 4e-3 : 1e-5);
}

}  // namespace flexplore
