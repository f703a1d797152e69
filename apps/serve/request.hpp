#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <variant>

#include "flexplore/types.hpp"

namespace flexplore::serve {

constexpr std::size_t kLongestRequest = 1U << 20U;  ///< in bytes

/// A new state, and what happened on the way to it.
struct Reading {
  Vector x;
  std::optional<Vector> applied{};
  bool reset = false;
  std::optional<Vector> before_jump{};
  std::optional<Vector> nominal{};
  bool rest = false;
};

/// Where a prediction is wanted.
struct Point {
  Vector x, u;
};

enum class Question : std::uint8_t { save, status, estimates };

struct Refusal {
  enum class Kind : std::uint8_t {
    malformed,     ///< it may have been a reading, which can be put right and sent again
    lost_reading,  ///< a reading that is not finite, which cannot
    bad_question,
  };
  Kind kind;
  std::string cause;
};

/// Every vector in it has the model's size, and is finite but for NaN where a sensor has no
/// reading.
using Request = std::variant<Reading, Point, Question, Refusal>;

/// What a line of any bytes asks for. `sensors` is 0 if the readings are the state.
Request parse_request(const std::string& line, int states, int inputs, int sensors = 0);

}  // namespace flexplore::serve
