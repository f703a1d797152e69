#include "model/roles.hpp"

#include <algorithm>
#include <cmath>
#include <set>
#include <span>

#include "model/network_structure.hpp"
#include "model/parameter_names.hpp"
#include "model/state.hpp"
#include "model/state_space.hpp"
#include "robot/robot.hpp"
#include "support/require.hpp"
#include "support/spelling.hpp"

namespace flexplore::detail {
namespace {

using Tensors = std::vector<Source::Tensor>;

/// The sizes that two matrices share, and that the plant does not explain. A mechanism has half as
/// many joints as states.
std::set<std::int64_t> hidden_widths(const Tensors& tensors, int states, int inputs) {
  std::set<std::int64_t> seen, shared;
  for (const Source::Tensor& tensor : tensors) {
    if (tensor.shape.size() < 2) continue;
    for (const std::int64_t size : std::set(tensor.shape.begin(), tensor.shape.end())) {
      if (!seen.insert(size).second) shared.insert(size);
    }
  }
  for (const int size : {1, states, inputs, states + inputs}) shared.erase(size);
  if (states % 2 == 0) shared.erase(states / 2);
  return shared;
}

/// For each tensor, where the recording does not show its use. A weight has a hidden width, or is
/// the bias of a matrix that has one: it is as long as a side of it, and follows it or belongs to
/// the same submodule.
std::vector<Role> roles_by_shape(const Tensors& tensors, const ModelOptions& options) {
  const std::set<std::int64_t> widths = hidden_widths(tensors, options.states, options.inputs);
  std::vector<Role> roles(tensors.size(), Role::physical);
  for (std::size_t i = 0; i < tensors.size(); ++i) {
    const Source::Tensor& layer = tensors[i];
    if (std::ranges::none_of(layer.shape, [&](auto size) { return widths.contains(size); }))
      continue;
    roles[i] = Role::weight;
    for (std::size_t j = 0; j < tensors.size() && layer.shape.size() > 1; ++j) {
      const Source::Tensor& other = tensors[j];
      const std::string submodule = other.name.substr(0, other.name.rfind('.') + 1);
      const bool beside = j == i + 1 || (!submodule.empty() && layer.name.starts_with(submodule));
      if (beside && std::ranges::count(layer.shape, other.size) > 0) roles[j] = Role::weight;
    }
  }
  return roles;
}

ShownRoles shown_by(const Recording& recording, const Source& source) {
  if (!recording.graph || recording.hides_matrices) return ShownRoles(source.parameter_count());
  return roles_in(*recording.graph, source.tensors());
}

std::vector<Role> guessed_roles(const Source& source, const Recording& forward,
                                const Recording& observe, const ModelOptions& options) {
  std::vector<Role> roles(source.parameter_count(), Role::weight);
  ShownRoles shown = shown_by(forward, source);
  const auto shows = [&](Role role) { return std::ranges::count(shown, role) > 0; };
  // The states of a plain network have no units, so neither has what reads them.
  if (shows(Role::weight) && !shows(Role::physical)) return roles;
  const ShownRoles observed = shown_by(observe, source);
  for (std::size_t i = 0; i < shown.size(); ++i) {
    if (!shown[i] || observed[i] == Role::physical) shown[i] = observed[i];
  }

  const std::vector<Role> by_shape = roles_by_shape(source.tensors(), options);
  for (std::size_t t = 0; t < by_shape.size(); ++t) {
    const Source::Tensor& tensor = source.tensors()[t];
    const auto entries = std::span(shown).subspan(tensor.offset, tensor.size);
    // An entry that nothing reads, as under a mask, goes with the rest of its tensor.
    Role otherwise = by_shape[t];
    for (const std::optional<Role>& entry : entries) otherwise = entry.value_or(otherwise);
    for (int i = 0; i < tensor.size; ++i) roles[tensor.offset + i] = entries[i].value_or(otherwise);
  }
  return roles;
}

void apply_named_roles(const Source& source, const ModelOptions& options,
                       std::vector<Role>& roles) {
  std::vector<bool> named(roles.size());
  const auto apply = [&](const std::vector<std::string>& names, Role role, const char* list) {
    for (const std::string& name : names) {
      const auto [first, count] = range_named(source, option(list), name);
      for (int i = first; i < first + count; ++i) {
        if (named[i] && roles[i] == role) refuse("{}: {} is named twice", option(list), name);
        if (named[i]) {
          refuse("{} is named in both {} and {}; it can have only one role", name,
                 option("physical"), option("weights"));
        }
        named[i] = true;
        roles[i] = role;
      }
    }
  };
  apply(options.physical, Role::physical, "physical");
  apply(options.weights, Role::weight, "weights");
}

}  // namespace

std::vector<Role> assign_roles(const Source& source, const Recording& forward,
                               const Recording& observe, const ModelOptions& options) {
  const bool built_in = StateSpace::of(source, options.states, options.inputs).has_value();
  require(!built_in || options.physical.empty(),
          "{}: the built-in network works in standardised variables, so it has only weights",
          option("physical"));
  std::vector<Role> roles = built_in ? std::vector(source.parameter_count(), Role::weight)
                            : source.backend().robot()
                                ? std::vector(source.parameter_count(), Role::physical)
                                : guessed_roles(source, forward, observe, options);
  apply_named_roles(source, options, roles);
  return roles;
}

Vector find_least_sizes(const Source& source, const Recording& forward,
                        const std::vector<Role>& roles) {
  const int n = source.parameter_count();
  Vector least = Vector::Zero(n);
  for (const Source::Tensor& tensor : source.tensors()) {
    if (tensor.shape.size() > 1) least.segment(tensor.offset, tensor.size).setOnes();
  }
  if (forward.graph) {
    for (const Layer& layer : forward.graph->layers()) {
      if (layer.weights < n && layer.bias >= 0 && layer.bias < n)
        least.segment(layer.bias, layer.outputs).setOnes();
    }
  }
  for (int i = 0; i < n; ++i) {
    if (roles[i] == Role::weight) least[i] = HUGE_VAL;
  }
  return least;
}

const Vector& least_sizes(const Model& model) { return state_of(model).least_sizes; }

bool is_network(const Model& model) {
  return std::ranges::count(state_of(model).roles, Role::physical) == 0;
}

bool has_weights(const Model& model) {
  const ModelState& state = state_of(model);
  return std::count(state.roles.begin(), state.roles.begin() + state.source->parameter_count(),
                    Role::weight) > 0;
}

Vector physical_sizes(const Model& model, VectorIn theta) {
  const Vector& least = least_sizes(model);
  Vector sizes = Vector::Zero(theta.size());
  for (Eigen::Index i = 0; i < least.size(); ++i) {
    if (std::abs(theta[i]) >= least[i]) sizes[i] = std::abs(theta[i]);
  }
  if (const auto& robot = state_of(model).robot)
    sizes.head(robot->sizes.size()) = sizes.head(robot->sizes.size()).cwiseMax(robot->sizes);
  return sizes;
}

}  // namespace flexplore::detail
