#include <fmt/format.h>

#include <filesystem>
#include <nlohmann/json.hpp>

#include "cli/command.hpp"
#include "cli/explorer_flags.hpp"
#include "cli/model_flag.hpp"
#include "report/estimates.hpp"
#include "report/records.hpp"

namespace flexplore::cli {
namespace {

class Check : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"check", "Say whether a model file is usable, on which engine, and with which roles",
            "  flexplore check model.pt --states 4 --inputs 1\n"
            "  flexplore check model.pt --states 4 --inputs 1 --engine compiled --json"};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all{
        {"--states", &model_.states, "The number of states, d", true},
        {"--inputs", &model_.inputs, "The number of inputs, m", true},
        {"--engine", &engine_, "auto, autograd, or compiled to refuse a model that is not"},
        {"--json", &json_, "Print the results as JSON"}};
    return file_.before(with_role_flags(std::move(all), model_), kModelFile, "MODEL");
  }

  void run() override {
    model_.engine = parse_engine(engine_);
    const Model model = file_.materials().open(model_);
    const report::Roles roles = report::roles_of(model);
    const report::Record fields{{"engine", name_of(model.engine())},
                                {"reason", model.engine_reason()},
                                {"parameters", std::int64_t{model.parameter_count()}}};
    if (!json_) {
      fmt::print("{} is usable\n{}{}\n", file_.materials().model_file, report::to_text(fields),
                 roles.sentence());
      return;
    }
    using Json = nlohmann::ordered_json;
    Json json = Json::parse(report::to_json(fields));
    json["roles"] = report::to_json(roles);
    fmt::print("{}\n", json.dump(-1, ' ', false, Json::error_handler_t::replace));
  }

 private:
  ModelFlag file_;
  std::string engine_ = "auto";
  ModelOptions model_;
  bool json_ = false;
};

const bool kCheckRegistered = register_command(std::make_unique<Check>());

}  // namespace
}  // namespace flexplore::cli
