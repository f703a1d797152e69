#include "flexplore/model.hpp"

#include <cmath>
#include <limits>

#include "model/source.hpp"
#include "model/verify.hpp"
#include "support/files.hpp"
#include "support/require.hpp"

namespace flexplore {

using detail::require;
using detail::require_shape;
using detail::require_size;
using detail::Sparsity;

namespace {

const ModelOptions& checked(const ModelOptions& options) {
  detail::require_between("states", options.states, 1, 10'000);
  detail::require_between("inputs", options.inputs, 1, 1'000);
  return options;
}

}  // namespace

struct Model::State {
  State(std::unique_ptr<detail::Source> module, const ModelOptions& options)
      : source(std::move(module)),
        d(options.states),
        m(options.inputs),
        n(source->parameter_count()),
        theta(n),
        point(1, d + m) {
    source->read(theta);
    for (int i = 0; i < n; ++i) {
      require(std::isfinite(theta[i]), "the parameter {} is {}; it must be finite",
              source->parameter_name(i), theta[i]);
    }
    const detail::Recording recording = source->record();
    branches = recording.branches;
    sparsity =
        recording.graph ? detail::find_sparsity(*recording.graph) : detail::full_sparsity(d, n);
    require(sparsity.width > 0,
            "no output of forward depends on a trainable parameter, so there is nothing to learn");
    engine = source->make_autograd_engine(sparsity);
    reason = recording.obstacle;

    if (options.engine == Engine::autograd) {
      reason = "autograd was asked for";
    } else if (recording.graph && reason.empty()) {
      auto compiled = detail::make_compiled_engine(*recording.graph, sparsity);
      reason = detail::find_disagreement(*compiled, *engine, *source, options, sparsity.width);
      if (reason.empty()) {
        engine = std::move(compiled);
      } else {
        // The recording is wrong, so nothing that came from it can be trusted.
        sparsity = detail::full_sparsity(d, n);
        engine = source->make_autograd_engine(sparsity);
      }
    }
    require(options.engine != Engine::compiled || reason.empty(),
            "the model cannot be compiled: {}", reason);
    engine->set_parameters(theta);
  }

  /// The engine, after taking in what the user has written into the module.
  detail::Derivatives& current() {
    if (source->edited()) [[unlikely]] {
      source->read(theta);
      engine->set_parameters(theta);
    }
    if (const std::string* name = source->edited_constant(); name != nullptr && reason.empty()) {
      detail::refuse(
          "{} changed after the model was compiled; build a new Model, or ask for "
          "Engine::autograd",
          *name);
    }
    return *engine;
  }

  std::unique_ptr<detail::Source> source;
  int d, m, n;
  Vector theta;
  Matrix point;
  Sparsity sparsity;
  std::unique_ptr<detail::Derivatives> engine;
  std::string reason;
  bool branches = false;
  Matrix packed;  ///< for parameter_jacobian
};

Model::Model(std::shared_ptr<torch::nn::Module> module, Forward forward,
             const ModelOptions& options)
    : state_(std::make_shared<State>(
          detail::wrap_module(std::move(module), std::move(forward), checked(options)), options)) {}

Model::Model(const std::filesystem::path& file, const ModelOptions& options) {
  auto source = detail::load_script(file, checked(options));
  try {
    state_ = std::make_shared<State>(std::move(source), options);
  } catch (const BadInput& error) {
    detail::refuse("{}: {}", file.string(), error.what());
  }
}

void Model::save(const std::filesystem::path& file) const {
  detail::write_atomically(file, state_->source->script(state_->branches));
}

int Model::states() const { return state_->d; }
int Model::inputs() const { return state_->m; }
int Model::parameter_count() const { return state_->n; }
Engine Model::engine() const {
  return state_->reason.empty() ? Engine::compiled : Engine::autograd;
}
const std::string& Model::engine_reason() const { return state_->reason; }
int Model::feature_width() const { return state_->sparsity.width; }
const Sparsity& detail::sparsity_of(const Model& model) { return model.state_->sparsity; }

const Vector& Model::parameters() const {
  state_->current();
  return state_->theta;
}

void Model::set_parameters(VectorIn theta) {
  State& s = *state_;
  require_size("theta", theta.size(), s.n);
  const double largest = s.source->single_precision() ? std::numeric_limits<float>::max()
                                                      : std::numeric_limits<double>::max();
  require(theta.cwiseAbs().maxCoeff<Eigen::PropagateNaN>() <= largest,
          "theta has a value that is not finite in the module's dtype");
  s.theta = theta;
  s.source->write(s.theta);
  s.engine->set_parameters(s.theta);
}

std::string Model::parameter_name(int index) const {
  detail::require_between("the parameter's index", index, 0, state_->n - 1);
  return state_->source->parameter_name(index);
}

void Model::rate_into(VectorIn x, VectorIn u, VectorOut rate) const {
  State& s = *state_;
  require_size("x", x.size(), s.d);
  require_size("u", u.size(), s.m);
  s.point << x.transpose(), u.transpose();
  s.current().predict(s.point, Eigen::Map<Matrix>(rate.data(), 1, s.d));
}

void Model::predict(MatrixIn points, MatrixOut rates) const {
  State& s = *state_;
  require_shape("points", points, points.rows(), s.d + s.m);
  require_shape("rates", rates, points.rows(), s.d);
  if (points.rows() > 0) s.current().predict(points, rates);
}

double Model::loss_gradient(MatrixIn points, MatrixIn targets, VectorOut gradient) const {
  State& s = *state_;
  require_shape("points", points, std::max<Eigen::Index>(points.rows(), 1), s.d + s.m);
  require_shape("targets", targets, points.rows(), s.d);
  require_size("gradient", gradient.size(), s.n);
  return s.current().loss_gradient(points, targets, gradient);
}

void Model::slopes(VectorIn z, MatrixIn directions, VectorOut rate, MatrixOut slopes) const {
  State& s = *state_;
  require_size("z", z.size(), s.d + s.m);
  require_shape("directions", directions, s.d + s.m, directions.cols());
  require_size("rate", rate.size(), s.d);
  require_shape("slopes", slopes, s.d, directions.cols());
  s.current().slopes(z, directions, rate, slopes);
}

void Model::parameter_jacobian(VectorIn z, MatrixOut jacobian) const {
  State& s = *state_;
  require_size("z", z.size(), s.d + s.m);
  require_shape("jacobian", jacobian, s.d, s.n);
  s.point = z.transpose();
  s.packed.resize(s.n, s.sparsity.width);
  s.current().features(s.point, s.packed);
  jacobian.setZero();
  for (const Sparsity::Block& block : s.sparsity.blocks) {
    for (int c = 0; c < std::ssize(block.outputs); ++c) {
      for (const int i : block.parameters) jacobian(block.outputs[c], i) = s.packed(i, c);
    }
  }
}

void Model::features(MatrixIn points, MatrixOut features) const {
  State& s = *state_;
  require_shape("points", points, points.rows(), s.d + s.m);
  require_shape("features", features, s.n, points.rows() * s.sparsity.width);
  if (points.rows() > 0) s.current().features(points, features);
}

void Model::feature_slopes(VectorIn z, MatrixIn directions, MatrixOut features) const {
  State& s = *state_;
  require_size("z", z.size(), s.d + s.m);
  require_shape("directions", directions, s.d + s.m, std::max<Eigen::Index>(directions.cols(), 1));
  require_shape("features", features, s.n, (1 + directions.cols()) * s.sparsity.width);
  s.current().feature_slopes(z, directions, features);
}

double Model::check_derivatives(VectorIn z) const {
  const bool rough = state_->source->single_precision() && engine() == Engine::autograd;
  return detail::finite_difference_error(*this, z, rough ? 4e-3 : 1e-5);
}

}  // namespace flexplore
