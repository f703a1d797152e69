#include "estimate/robot_notes.hpp"

#include <fmt/format.h>

#include "estimate/posterior.hpp"
#include "model/state.hpp"
#include "robot/identifiability.hpp"

namespace flexplore::detail {

void add_robot_notes(const Model& model, const Fit& fit, const Matrix& information,
                     const Prior& prior, Review& review) {
  const auto& robot = state_of(model).robot;
  if (!robot || fit.linearized_at.size() == 0) return;
  review.notes.insert(review.notes.end(), robot->mechanism.notes.begin(),
                      robot->mechanism.notes.end());
  const std::vector<Combination> all = combinations_of(*robot, fit.linearized_at);
  if (all.empty()) return;
  const Laplace laplace(model, information, prior);
  // What widens the parameters' errors says nothing of their sums'.
  const bool is_sound = review.warnings.empty() && review.findings.empty();
  std::string lines;
  int found = 0;
  for (const auto& [name, near, slopes] : all) {
    // Slopes from any other theta would stray into what motion cannot show.
    const double value = near + slopes.dot(fit.at.theta - fit.linearized_at);
    const double error = laplace.error_along(slopes);
    if (std::isinf(error)) continue;
    lines += fmt::format("\n  {} = {:.6g}{}", name, value,
                         is_sound ? fmt::format(" +/- {:.2g}", error) : "");
    ++found;
  }
  review.notes.push_back(
      fmt::format("motion can show {} combinations of the inertias, and the data determine {}{}{}",
                  all.size(), found,
                  found == 0 ? ""
                  : is_sound ? ". With their standard errors:"
                             : ". Given the warnings, they have no errors:",
                  lines));
}

}  // namespace flexplore::detail
