#pragma once

#include "flexplore/explorer.hpp"
#include "learners/training.hpp"
#include "policies/state_guard.hpp"
#include "transitions/sensor_filter.hpp"

namespace flexplore {

namespace detail {
class Stream;
}

struct Explorer::State {
  State(Model learned, const Options& given);

  Context context() { return {model, information, limits, generator, options.dt, steps}; }
  void learn(VectorIn reached);
  void choose();
  void serialize(detail::Stream& stream);

  Options options;
  Model model;
  Generator generator;
  detail::InputLimits limits;
  detail::SensorFilter filter;
  detail::GramInverse information;
  std::unique_ptr<detail::StateGuard> guard;
  std::unique_ptr<detail::Training> training;
  std::shared_ptr<Policy> policy;
  detail::Window recent;  ///< for the estimate of the noise

  std::int64_t steps = 0;
  Vector state, input;  ///< the start of the pending transition
  StepReport report;

  Vector theta_before;
  Matrix point, features;
};

}  // namespace flexplore
