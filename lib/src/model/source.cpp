#include "model/source.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <tuple>

#include "compiled/recorder.hpp"
#include "flexplore/generator.hpp"
#include "robot/robot.hpp"
#include "support/memory.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using RowMajor = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

constexpr int kMostSensors = 10'000;

bool same_elements(const TensorLayout& a, const TensorLayout& b) {
  return std::tie(a.storage, a.offset, a.sizes, a.strides) ==
         std::tie(b.storage, b.offset, b.sizes, b.strides);
}

/// NaN agrees with NaN.
bool agree(const Matrix& a, const Matrix& b, double tolerance) {
  for (Eigen::Index i = 0; i < a.size(); ++i) {
    const bool same = a(i) == b(i) || (std::isnan(a(i)) && std::isnan(b(i)));
    if (!same && !(std::abs(a(i) - b(i)) <= tolerance)) return false;
  }
  return true;
}

}  // namespace

Matrix probe_points(int count, int columns) {
  Generator generator(0);
  Matrix points(count, columns);
  for (int i = 0; i < count * columns; ++i)
    points(i / columns, i % columns) = generator.uniform(0.1, 0.9);
  return points;
}

Handle make_rows(Backend& backend, MatrixIn values, bool leaf) {
  const RowMajor rows = values;
  return backend.make({rows.rows(), rows.cols()}, rows.data(), backend.dtype(), leaf);
}

Matrix rows_of(const Handle& tensor, Eigen::Index rows, Eigen::Index columns) {
  if (!tensor) return Matrix::Zero(rows, columns);
  const Extents sizes = tensor->layout().sizes;
  if (sizes.size() != 2 || sizes[0] < rows || sizes[1] != columns) {
    throw std::runtime_error(fmt::format("the result has the shape [{}]; expected [{}, {}]",
                                         fmt::join(sizes, ", "), rows, columns));
  }
  RowMajor values(sizes[0], columns);
  tensor->read(values.data());
  return values.topRows(rows);
}

Source::Source(Backend& backend, ModuleMethod method, const ModelOptions& options)
    : backend_(backend),
      method_(method),
      states_(options.states),
      columns_(options.states + options.inputs),
      outputs_(method == ModuleMethod::forward ? states_ : 0) {
  place_parameters();
  const Robot* const robot = known_robot();
  if (robot == nullptr) {
    validate();
    return;
  }
  require(
      states_ == robot->states() && columns_ - states_ == robot->inputs(),
      "the robot has {} states, its positions and then its speeds, and {} inputs; not {} and {}",
      robot->states(), robot->inputs(), states_, columns_ - states_);
}

void Source::place_parameters() {
  require(!backend_.parameters().empty(), "{}", kNothingToLearn);
  std::vector<TensorLayout> layouts;
  for (const auto& [name, tensor] : backend_.parameters()) {
    const TensorLayout layout = tensor->layout();
    require(layout.dtype == Dtype::float32 || layout.dtype == Dtype::float64,
            "{} has the dtype {}; convert the module to float or double", name,
            tensor->dtype_name());
    const auto twin = std::ranges::find_if(
        layouts, [&](const TensorLayout& other) { return same_elements(layout, other); });
    int offset = parameter_count_;
    if (twin == layouts.end()) {
      const auto count = static_cast<double>(parameter_count_ + layout.count());
      require(count <= 1e8, "the model has more than 100,000,000 trainable parameters");
      require_memory("a model with this many parameters", count * 400);
      parameter_count_ = static_cast<int>(count);
    } else {
      offset = tensors_[twin - layouts.begin()].offset;
    }
    tensors_.push_back({name, layout.sizes, offset, static_cast<int>(layout.count())});
    layouts.push_back(layout);
  }
}

Matrix Source::checked_run(MatrixIn points) {
  const std::string given = fmt::format("[{}, {}]", points.rows(), columns_);
  Handle result;
  try {
    result = run(make_rows(backend_, points), false);
  } catch (const BadInput&) {
    throw;
  } catch (const std::exception& error) {
    refuse("{} failed for an input of {} ({} states, then {} inputs): {}", method_name(), given,
           states_, columns_ - states_, backend_.cause_of(error));
  }
  require(result != nullptr, "{} returned an undefined tensor", method_name());
  const TensorLayout layout = result->layout();
  const Extents& sizes = layout.sizes;
  if (outputs_ == 0 && sizes.size() == 2 && sizes[1] <= kMostSensors) {
    outputs_ = static_cast<int>(sizes[1]);
  }
  require(sizes == Extents{points.rows(), outputs_} && outputs_ > 0,
          "{} returned shape [{}] for an input of {}; expected [{}, {}], one {}", method_name(),
          fmt::join(sizes, ", "), given, points.rows(),
          outputs_ > 0 ? std::to_string(outputs_) : "p",
          method_ == ModuleMethod::forward ? "rate for each state" : "value for each sensor");
  require(layout.floating, "{} returned the dtype {}; expected float or double", method_name(),
          result->dtype_name());
  return rows_of(result, points.rows(), outputs_);
}

void Source::validate() {
  const Matrix points = probe_points(4, columns_);
  const auto works_for = [&](int count) {
    try {
      return checked_run(probe_points(count, columns_)).size() > 0;
    } catch (const BadInput&) {
      return false;
    }
  };
  differentiates_ = !works_for(1);
  Matrix alone, together;
  try {
    alone = checked_run(points.row(1));
    together = checked_run(points);
  } catch (const BadInput& error) {
    for (const int count : {1, 2, 3, 4, 5, 6, 7, 8, 10, 16, 20, 32, 50, 64, 100, 128, 256}) {
      require(!works_for(count),
              "{} works for a batch of {} but not for every batch size, as when a trace has "
              "its batch size baked in; use -1 for that dimension, or script the model. {}",
              method_name(), count, error.what());
    }
    throw;
  }
  for (int repeat = 0; repeat < 3; ++repeat) {
    require(agree(checked_run(points), together, 0),
            "{} gives different results for the same input, even in eval mode; remove its "
            "randomness or its memory (and call eval() before tracing)",
            method_name());
  }
  double size = 0;
  for (const double value : together.reshaped()) {
    if (std::isfinite(value)) size = std::max(size, std::abs(value));
  }
  require(agree(alone, together.row(1), 1e-3 * size),
          "{} mixes the rows of a batch; each row of the result must depend on that row of z "
          "alone (and call eval() before tracing batch norm)",
          method_name());
}

/// Without `dim`, torch.cross takes the first axis of size three. That must not be the batch.
Handle Source::input_for(MatrixIn points, bool leaf) const {
  if (points.rows() != 3) return make_rows(backend_, points, leaf);
  Matrix longer(4, points.cols());
  longer.topRows(3) = points;
  longer.row(3) = points.row(0);
  return make_rows(backend_, longer, leaf);
}

std::string Source::parameter_name(int index) const {
  const auto owner = std::ranges::find_if(tensors_, [&](const Tensor& tensor) {
    return index >= tensor.offset && index < tensor.offset + tensor.size;
  });
  if (owner->size == 1) return owner->name;
  Extents place = owner->shape;
  std::int64_t rest = index - owner->offset;
  for (auto axis = place.rbegin(); axis != place.rend(); ++axis) {
    const std::int64_t size = std::exchange(*axis, rest % *axis);
    rest /= size;
  }
  return fmt::format("{}[{}]", owner->name, fmt::join(place, ","));
}

void Source::read(VectorOut theta) {
  for (std::size_t i = 0; i < tensors_.size(); ++i)
    backend_.read(i, theta.segment(tensors_[i].offset, tensors_[i].size));
}

void Source::write(VectorIn theta) {
  for (std::size_t i = 0; i < tensors_.size(); ++i)
    backend_.write(i, theta.segment(tensors_[i].offset, tensors_[i].size));
}

const Robot* Source::known_robot() const {
  return method_ == ModuleMethod::forward ? backend_.robot().get() : nullptr;
}

Recording Source::record() {
  if (const Robot* const robot = known_robot()) return {rate_graph(*robot), {}};
  Graph graph(columns_, parameter_count_);
  Recorder recorder(graph);
  const auto attach = [&](const Handle& tensor, int first, int count) {
    std::vector<int> nodes(count);
    std::iota(nodes.begin(), nodes.end(), first);
    recorder.shadow.write(tensor, nodes);
  };
  const Handle z = input_for(probe_points(1, columns_), false);
  attach(z, Graph::input(0), columns_);
  for (std::size_t i = 0; i < tensors_.size(); ++i) {
    attach(backend_.parameters()[i].tensor, graph.parameter(tensors_[i].offset), tensors_[i].size);
  }

  const Handle rates = backend_.watch(method_, z, recorder);
  Recording recording{{},
                      recorder.obstacle,
                      recorder.branches,
                      recorder.uses_float || single_precision(),
                      recorder.hides_matrices};
  if (recorder.listens()) {
    graph.finish(rules::nodes_of(recorder.shadow.read(rates).values));
    recording.graph = std::move(graph);
  }
  return recording;
}

}  // namespace flexplore::detail
