#include "serve/session.hpp"

#include <fmt/format.h>

#include <nlohmann/json.hpp>
#include <utility>

#include "cli/explorer_flags.hpp"
#include "cli/notes.hpp"
#include "report/estimates.hpp"
#include "support/names.hpp"
#include "support/require.hpp"

namespace flexplore::serve {
namespace {

using Json = nlohmann::ordered_json;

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

Json to_list(VectorIn values) { return std::vector<double>(values.begin(), values.end()); }

Json status(const Explorer& explorer) {
  const StepReport& last = explorer.last_step();
  const Outlook outlook = explorer.outlook();
  return {{"steps", explorer.steps()},
          {"learned", last.learned},
          {"rejected", last.rejected},
          {"steered", last.steered},
          {"information_gain", last.information_gain},
          {"noise_std", explorer.noise_std()},
          {"engine", cli::name_of(explorer.model().engine())},
          {"integrator", detail::name_of(explorer.integrator())},
          {"delay", explorer.delay()},
          {"model_error", last.model_error},
          {"state", explorer.state()},
          {"warning", last.warning},
          {"done", last.done},
          {"steps_left", outlook.steps_left ? Json(*outlook.steps_left) : Json()},
          {"out_of_reach", outlook.out_of_reach},
          {"margin", explorer.safety().margin},
          {"backup_steps", explorer.safety().backup_steps},
          {"at_rest", last.at_rest}};
}

Json estimates(const Explorer& explorer) {
  const Assessment assessment = explorer.assess();
  const report::Roles roles = report::roles_of(explorer.model());
  return {{"estimates", report::to_json(assessment.estimates, roles)},
          {"warnings", assessment.warnings},
          {"findings", report::to_json(explorer.findings(), roles)},
          {"notes", explorer.notes()},
          {"delay", explorer.delay()},
          {"roles", report::to_json(roles)}};
}

Json save(Outputs& outputs) {
  const std::vector<std::string> saved = outputs.save();
  detail::require(!saved.empty(), "there is nowhere to save; start with --save or --checkpoint");
  return {{"saved", saved}};
}

/// A question changes nothing, so the run outlives its failure: a full disk, or a model that
/// throws.
std::string answer_or_error(const auto& answer) {
  try {
    return to_line(answer());
  } catch (const std::exception& error) {
    return to_line({{"error", error.what()}});
  }
}

}  // namespace

std::string Session::answer(const std::string& line) {
  const Model& model = explorer_.model();
  return std::visit([&](const auto& request) { return reply_to(request); },
                    parse_request(line, model.states(), model.inputs(),
                                  explorer_.has_sensors() ? explorer_.reading_size() : 0));
}

std::string Session::reply_to(const Reading& reading) {
  Feedback feedback{.reset = reading.reset, .rest = reading.rest};
  if (reading.applied) feedback.applied.emplace(*reading.applied);
  if (reading.before_jump) feedback.before_jump.emplace(*reading.before_jump);
  if (reading.nominal) feedback.nominal.emplace(*reading.nominal);
  try {
    Json reply{{"u", to_list(run_.step(reading.x, feedback))}};
    if (run_.has_goal()) reply["done"] = explorer_.last_step().done;
    if (reading.rest) reply["at_rest"] = explorer_.last_step().at_rest;
    return to_line(reply);
  } catch (const BadInput& error) {
    return reply_to(Refusal{Refusal::Kind::malformed, error.what()});
  }
}

std::string Session::reply_to(const Point& point) const {
  return answer_or_error([&] {
    Json reply;
    reply["rate"] = to_list(explorer_.model().rate(point.x, point.u));
    reply["std"] = explorer_.predictive_std(point.x, point.u);
    reply["next"] = to_list(explorer_.next_state(point.x, point.u));
    return reply;
  });
}

std::string Session::reply_to(Question question) {
  return answer_or_error([&] {
    if (question == Question::save) return save(run_.outputs());
    return question == Question::status ? status(explorer_) : estimates(explorer_);
  });
}

std::string Session::reply_to(const Refusal& refusal) {
  std::string reply = to_line({{"error", refusal.cause}});
  if (refusal.kind == Refusal::Kind::lost_reading) run_.lose_sample();
  if (refusal.kind == Refusal::Kind::malformed && !std::exchange(explained_resending_, true)) {
    cli::warn(fmt::format(
        R"(a line was refused: {}. The next state is taken to be that one, sent again. If the )"
        R"(rig has moved on, send it with "reset": true)",
        reply));
  }
  return reply;
}

}  // namespace flexplore::serve
