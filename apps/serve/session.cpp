#include "serve/session.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <initializer_list>
#include <nlohmann/json.hpp>
#include <optional>
#include <set>
#include <utility>

#include "cli/explorer_flags.hpp"
#include "cli/notes.hpp"
#include "serve/channel.hpp"
#include "support/require.hpp"

namespace flexplore::serve {
namespace {

using detail::refuse;
using detail::require;
using Json = nlohmann::ordered_json;

constexpr int kDepthLimit = 8;
constexpr std::size_t kKeyLimit = 64;

/// A reading that is not finite. Unlike a malformed line, it cannot be put right and sent again.
class NotFinite : public BadInput {
 public:
  using BadInput::BadInput;
};

/// One line, with a space after each colon and comma. Numbers that are not finite become null.
std::string to_line(const Json& reply) {
  std::string line;
  for (const char c : reply.dump(0, ' ', true, Json::error_handler_t::replace)) {
    if (c != '\n') {
      line += c;
    } else if (line.back() == ',') {
      line += ' ';
    }
  }
  return line;
}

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
  require(line.size() <= Channel::kLineLimit, "the line is longer than {} bytes",
          Channel::kLineLimit);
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

Vector numbers(const Json& object, const char* key, int count) {
  require(object.contains(key), "{} is missing", key);
  const Json& list = object[key];
  require(list.is_array(), "{} is of type {}; expected a list of numbers", key, list.type_name());
  detail::require_size(key, std::ssize(list), count);
  Vector values(count);
  for (int i = 0; i < count; ++i) {
    if (list[i].is_null()) throw NotFinite(fmt::format("{}[{}] is not finite", key, i));
    require(list[i].is_number(), "{}[{}] is of type {}; expected a number", key, i,
            list[i].type_name());
    values[i] = list[i].get<double>();
  }
  return values;
}

Json to_list(VectorIn values) { return std::vector<double>(values.begin(), values.end()); }

Json status(const Explorer& explorer) {
  const StepReport& last = explorer.last_step();
  return {{"steps", explorer.steps()},
          {"learned", last.learned},
          {"rejected", last.rejected},
          {"steered", last.steered},
          {"information_gain", last.information_gain},
          {"noise_std", explorer.noise_std()},
          {"engine", cli::name_of(explorer.model().engine())}};
}

Json estimates(const Explorer& explorer) {
  Json list = Json::array();
  for (const ParameterEstimate& estimate : explorer.estimates()) {
    list.push_back({{"name", estimate.name},
                    {"value", estimate.value},
                    {"standard_error", estimate.standard_error},
                    {"identified", estimate.identified}});
  }
  return {{"estimates", list}};
}

Json predict(const Explorer& explorer, const Json& point) {
  require(point.is_object(), R"(predict takes {{"x": [...], "u": [...]}})");
  require_keys(point, {"x", "u"});
  const Model& model = explorer.model();
  const Vector x = numbers(point, "x", model.states());
  const Vector u = numbers(point, "u", model.inputs());
  return {{"rate", to_list(model.rate(x, u))}, {"std", explorer.predictive_std(x, u)}};
}

Json save(Outputs& outputs) {
  std::vector<std::string> saved;
  try {
    saved = outputs.save();
  } catch (const std::runtime_error& error) {
    throw BadInput(error.what());
  }
  require(!saved.empty(), "there is nowhere to save; start with --save or --checkpoint");
  return {{"saved", saved}};
}

bool is_question(const Json& request) {
  return std::ranges::any_of(std::array{"save", "status", "estimates", "predict"},
                             [&](const char* key) { return request.contains(key); });
}

Json answer_question(const Json& request, const Explorer& explorer, Outputs& outputs) {
  require(request.size() == 1, "save, status, estimates and predict each need a line of their own");
  const std::string& key = request.begin().key();
  if (key == "predict") return predict(explorer, request.front());
  require(request.front() == true, "{} must be true", key);
  if (key == "save") return save(outputs);
  return key == "status" ? status(explorer) : estimates(explorer);
}

}  // namespace

struct Session::Request {
  Request(const Json& object, const Model& model) {
    require_keys(object, {"x", "u", "reset", "save", "status", "estimates", "predict"});
    x = numbers(object, "x", model.states());
    if (const auto u = object.find("u"); u != object.end() && !u->is_null()) {
      applied = numbers(object, "u", model.inputs());
    }
    if (const auto jump = object.find("reset"); jump != object.end()) {
      require(jump->is_boolean(), "reset must be true or false");
      reset = jump->get<bool>();
    }
  }

  Vector x;
  std::optional<Vector> applied;
  bool reset = false;
};

std::string Session::answer(const std::string& line) {
  bool question = false;
  try {
    const Json request = parse(line);
    require(request.is_object(), R"(expected an object, such as {{"x": [0.0, 0.1]}})");
    question = is_question(request);
    if (question) return to_line(answer_question(request, explorer_, outputs_));
    return step(Request(request, explorer_.model()));
  } catch (const BadInput& error) {
    std::string reply = to_line({{"error", error.what()}});
    if (!question && dynamic_cast<const NotFinite*>(&error) != nullptr) {
      sample_lost_ = true;
    } else if (!question && !std::exchange(explained_resending_, true)) {
      cli::warn(fmt::format(
          R"(a line was refused: {}. The next state is taken to be that one, sent again. If the )"
          R"(rig has moved on, send it with "reset": true)",
          reply));
    }
    return reply;
  }
}

std::string Session::step(const Request& request) {
  Feedback feedback{.reset = request.reset || sample_lost_};
  if (request.applied) feedback.applied.emplace(*request.applied);
  const Vector& u = explorer_.step(request.x, feedback);
  sample_lost_ = false;
  outputs_.record(request.x, feedback, u);
  return to_line({{"u", to_list(u)}});
}

}  // namespace flexplore::serve
