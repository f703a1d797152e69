#include "serve/request.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <cmath>
#include <initializer_list>
#include <nlohmann/json.hpp>
#include <set>

#include "support/require.hpp"

namespace flexplore::serve {
namespace {

using detail::refuse;
using detail::require;
using Json = nlohmann::ordered_json;

constexpr int kDepthLimit = 8;
constexpr std::size_t kKeyLimit = 64;

class NotFinite : public BadInput {
 public:
  using BadInput::BadInput;
};

/// Python, MATLAB and printf each spell a failed reading their own way. None of these is JSON.
std::string with_nulls(const std::string& line) {
  constexpr auto kLetters = "-+aAfFiInNtyY";
  std::string result;
  std::size_t done = 0;
  for (std::size_t at = 0; (at = line.find_first_of(kLetters, at)) != std::string::npos;) {
    const std::size_t end = std::min(line.find_first_not_of(kLetters, at), line.size());
    std::string word = line.substr(at, end - at);
    if (word[0] == '-' || word[0] == '+') word.erase(0, 1);
    for (char& c : word) c = static_cast<char>(std::tolower(c));
    const bool alone = at > 0 && std::string_view("[, :").find(line[at - 1]) != std::string::npos;
    if (alone && (word == "nan" || word == "inf" || word == "infinity")) {
      result.append(line, done, at - done) += "null";
      done = end;
    }
    at = end;
  }
  return result.append(line, done);
}

Json parse(const std::string& line) {
  require(line.size() <= kLongestRequest, "the line is longer than {} bytes", kLongestRequest);
  require(line.find('\0') == std::string::npos, "the line has a zero byte; send UTF-8, not UTF-16");
  require(line.find_first_not_of(" \t\r") != std::string::npos, "the line is empty");
  std::vector<std::set<std::string>> keys;
  const auto watch = [&](int depth, Json::parse_event_t event, const Json& parsed) {
    require(depth <= kDepthLimit, "the line is nested more than {} deep", kDepthLimit);
    if (event == Json::parse_event_t::object_start) keys.emplace_back();
    if (event == Json::parse_event_t::object_end) keys.pop_back();
    if (event == Json::parse_event_t::key) {
      const auto& key = parsed.get_ref<const std::string&>();
      require(keys.back().insert(key).second, "the key \"{:.40}\" appears twice", key);
      require(keys.back().size() <= kKeyLimit, "an object has more than {} keys", kKeyLimit);
    }
    return true;
  };
  try {
    return Json::parse(with_nulls(line), watch);
  } catch (const Json::out_of_range&) {
    throw NotFinite("a number is too large; it must be finite");
  } catch (const Json::exception& error) {
    const std::string_view cause = error.what();
    refuse("the line is not JSON: {:.200}", cause.substr(cause.find(": ") + 2));
  }
}

void require_keys(const Json& object, std::initializer_list<std::string_view> known) {
  for (const auto& item : object.items()) {
    require(std::ranges::find(known, item.key()) != known.end(),
            R"(unknown key "{:.40}"; expected "{}")", item.key(), fmt::join(known, R"(", ")"));
  }
}

Vector numbers(const Json& object, const char* key, int count, bool may_miss = false) {
  require(object.contains(key), "{} is missing", key);
  const Json& list = object[key];
  if (may_miss && list.is_null()) return Vector::Constant(count, std::nan(""));
  require(list.is_array(), "{} is of type {}; expected a list of numbers", key, list.type_name());
  detail::require_size(key, std::ssize(list), count);
  Vector values(count);
  for (int i = 0; i < count; ++i) {
    values[i] = std::nan("");
    if (list[i].is_null() && may_miss) continue;
    if (list[i].is_null()) throw NotFinite(fmt::format("{}[{}] is not finite", key, i));
    require(list[i].is_number(), "{}[{}] is of type {}; expected a number", key, i,
            list[i].type_name());
    values[i] = list[i].get<double>();
  }
  return values;
}

std::optional<Vector> optional_numbers(const Json& object, const char* key, int count,
                                       bool may_miss = false) {
  if (!object.contains(key) || object[key].is_null()) return std::nullopt;
  return numbers(object, key, count, may_miss);
}

bool flag(const Json& object, const char* key) {
  const auto value = object.find(key);
  require(value == object.end() || value->is_boolean(), "{} must be true or false", key);
  return value != object.end() && value->get<bool>();
}

Reading read_reading(const Json& object, int size, int inputs, bool may_miss) {
  require_keys(object, {"x", "u", "reset", "before_jump", "nominal", "rest", "save", "status",
                        "estimates", "predict"});
  Reading reading{.x = numbers(object, "x", size, may_miss)};
  reading.applied = optional_numbers(object, "u", inputs);
  reading.before_jump = optional_numbers(object, "before_jump", size, may_miss);
  if (object.contains("nominal")) {
    // Some writers turn NaN into null, and to take that for no controller would let go of the rig.
    if (object["nominal"].is_null())
      throw NotFinite("nominal is null; give numbers, or leave it out");
    reading.nominal = numbers(object, "nominal", inputs);
  }
  reading.reset = flag(object, "reset");
  reading.rest = flag(object, "rest");
  return reading;
}

bool is_question(const Json& object) {
  return std::ranges::any_of(std::array{"save", "status", "estimates", "predict"},
                             [&](const char* key) { return object.contains(key); });
}

Request read_question(const Json& object, int states, int inputs) {
  require(object.size() == 1, "save, status, estimates and predict each need a line of their own");
  const std::string& key = object.begin().key();
  const Json& value = object.front();
  if (key == "predict") {
    require(value.is_object(), R"(predict takes {{"x": [...], "u": [...]}})");
    require_keys(value, {"x", "u"});
    const Vector x = numbers(value, "x", states);
    return Point{x, numbers(value, "u", inputs)};
  }
  require(value == true, "{} must be true", key);
  if (key == "save") return Question::save;
  return key == "status" ? Question::status : Question::estimates;
}

}  // namespace

Request parse_request(const std::string& line, int states, int inputs, int sensors) {
  bool question = false;
  try {
    const Json object = parse(line);
    require(object.is_object(), R"(expected an object, such as {{"x": [0.0, 0.1]}})");
    question = is_question(object);
    if (question) return read_question(object, states, inputs);
    return read_reading(object, sensors > 0 ? sensors : states, inputs, sensors > 0);
  } catch (const BadInput& error) {
    if (question) return Refusal{Refusal::Kind::bad_question, error.what()};
    const bool lost = dynamic_cast<const NotFinite*>(&error) != nullptr;
    return Refusal{lost ? Refusal::Kind::lost_reading : Refusal::Kind::malformed, error.what()};
  }
}

}  // namespace flexplore::serve
