#pragma once

#include "serve/request.hpp"

namespace test {

/// Whether a request is as request.hpp promises, for a model with two states and one input.
inline bool is_sound(const flexplore::serve::Request& request) {
  using namespace flexplore::serve;
  const auto fits = [](const std::optional<flexplore::Vector>& values, int size) {
    return !values || (values->size() == size && values->allFinite());
  };
  if (const auto* reading = std::get_if<Reading>(&request)) {
    return fits(reading->x, 2) && fits(reading->applied, 1) && fits(reading->before_jump, 2) &&
           fits(reading->nominal, 1);
  }
  if (const auto* point = std::get_if<Point>(&request))
    return fits(point->x, 2) && fits(point->u, 1);
  if (const auto* refusal = std::get_if<Refusal>(&request)) return !refusal->cause.empty();
  return true;
}

}  // namespace test
