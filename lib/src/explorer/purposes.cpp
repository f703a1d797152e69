#include "explorer/purposes.hpp"

#include <algorithm>

#include "model/parameter_names.hpp"
#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

void require_seeking_policy(const PolicyChoice& choice, std::string_view option) {
  if (const auto* flex = std::get_if<policy::Flex>(&choice)) {
    return require(!flex->row && !flex->random_row,
                   "{} does not apply to the paper's rule; leave out row and random_row", option);
  }
  require(std::holds_alternative<policy::Lookahead>(choice) ||
              std::holds_alternative<policy::Episodic>(choice),
          "{} needs the policy flex, lookahead or episodic, which plan by information; {} would "
          "ignore it",
          option, name_of(choice));
}

Matrix target_rows(const std::vector<double>& values, const Model& model) {
  const Eigen::Index width = model.states() + model.inputs();
  require(std::ssize(values) % width == 0,
          "target has {} values; each point needs {}, the states and then the inputs",
          values.size(), width);
  for (std::size_t i = 0; i < values.size(); ++i) {
    require(std::abs(values[i]) <= 1e15, "target[{}] is {}; it must be finite, and at most 1e15", i,
            values[i]);
  }
  return Matrix::Map(values.data(), width, std::ssize(values) / width).transpose();
}

}  // namespace

std::unique_ptr<LayerGain> make_layer_gain(const Options& options, LayerSurvey& survey,
                                           Dynamics& dynamics, GramInverse& information) {
  const bool scores_points = std::holds_alternative<policy::Flex>(options.policy) ||
                             std::holds_alternative<policy::Lookahead>(options.policy);
  if (!scores_points || !options.focus.empty()) return nullptr;
  return std::make_unique<LayerGain>(survey, dynamics, information,
                                     target_rows(options.target, dynamics.model()));
}

std::unique_ptr<Purpose> make_purpose(const Options& options, const ParameterBounds& bounds,
                                      Dynamics& dynamics, GramInverse& information) {
  if (options.focus.empty() && options.target.empty()) return nullptr;
  require_seeking_policy(options.policy, options.focus.empty() ? "target" : "focus");
  const Model& model = dynamics.model();
  Purpose::Aims aims{parameters_named(model, "focus", options.focus),
                     target_rows(options.target, model), bounds.fixed(model)};
  std::erase_if(aims.focus, [&](int i) { return std::ranges::binary_search(aims.known, i); });
  require(options.focus.empty() || !aims.focus.empty(),
          "focus names only parameters that are fixed, and so are not learned");
  return std::make_unique<Purpose>(aims, dynamics, information);
}

}  // namespace flexplore::detail
