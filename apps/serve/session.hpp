#pragma once

#include <string>

#include "flexplore/explorer.hpp"
#include "serve/outputs.hpp"
#include "serve/request.hpp"

namespace flexplore::serve {

/// The protocol of `flexplore serve`: one line of JSON in, one out. docs/logs.md describes it.
class Session {
 public:
  Session(Explorer& explorer, Outputs& outputs) : explorer_(explorer), outputs_(outputs) {}

  /// A bad request is answered with {"error": ...}, and nothing is learned from it.
  std::string answer(const std::string& line);

 private:
  std::string reply_to(const Reading& reading);
  [[nodiscard]] std::string reply_to(const Point& point) const;
  std::string reply_to(Question question);
  std::string reply_to(const Refusal& refusal);

  Explorer& explorer_;
  Outputs& outputs_;
  /// A measurement failed, so the next state is two periods or more from the last good one.
  bool sample_lost_ = false;
  bool explained_resending_ = false;
  bool explained_model_error_ = false;
};

}  // namespace flexplore::serve
