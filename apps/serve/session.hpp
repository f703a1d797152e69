#pragma once

#include <string>

#include "serve/request.hpp"
#include "serve/run.hpp"

namespace flexplore::serve {

/// The protocol of `flexplore serve`: one line of JSON in, one out. docs/logs.md describes it.
class Session {
 public:
  explicit Session(Run& run) : run_(run), explorer_(run.explorer()) {}

  /// A bad request is answered with {"error": ...}, and nothing is learned from it.
  std::string answer(const std::string& line);

 private:
  std::string reply_to(const Reading& reading);
  [[nodiscard]] std::string reply_to(const Point& point) const;
  std::string reply_to(Question question);
  std::string reply_to(const Refusal& refusal);

  Run& run_;
  const Explorer& explorer_;
  bool explained_resending_ = false;
};

}  // namespace flexplore::serve
