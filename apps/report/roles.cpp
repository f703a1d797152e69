#include "report/roles.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <span>

namespace flexplore::report {
namespace {

constexpr std::size_t kNamesInSentence = 12;

std::string some_names(const std::vector<std::string>& names) {
  if (names.empty()) return "none";
  if (names.size() <= kNamesInSentence) return fmt::format("{}", fmt::join(names, ", "));
  return fmt::format("{} and {} more", fmt::join(std::span(names).first(kNamesInSentence), ", "),
                     names.size() - kNamesInSentence);
}

}  // namespace

Role Roles::of(const std::string& parameter) const {
  const std::string tensor = parameter.substr(0, parameter.rfind('['));
  const auto covers = [&](const std::string& name) { return name == parameter || name == tensor; };
  return std::ranges::any_of(physical, covers) ? Role::physical : Role::weight;
}

std::vector<ParameterEstimate> Roles::physical_among(
    std::vector<ParameterEstimate> estimates) const {
  std::erase_if(estimates, [&](const auto& estimate) { return of(estimate.name) == Role::weight; });
  return estimates;
}

std::string Roles::sentence() const {
  return fmt::format("Physical parameters: {}. A network's weights: {}.", some_names(physical),
                     some_names(weights));
}

Roles roles_of(const Model& model) {
  return {model.names_with(Role::physical), model.names_with(Role::weight)};
}

const char* name_of(Role role) { return role == Role::physical ? "physical" : "weight"; }

}  // namespace flexplore::report
