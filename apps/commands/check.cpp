#include <fmt/format.h>

#include <filesystem>

#include "cli/command.hpp"
#include "cli/explorer_flags.hpp"
#include "report/records.hpp"

namespace flexplore::cli {
namespace {

class Check : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"check", "Say whether a model file is usable, and on which engine",
            "  flexplore check model.pt --states 4 --inputs 1\n"
            "  flexplore check model.pt --states 4 --inputs 1 --engine compiled --json"};
  }

  std::vector<Flag> flags() override {
    return {{"MODEL", &file_, "A TorchScript or .pt2 file (load only trusted ones)", true},
            {"--states", &states_, "The number of states, d", true},
            {"--inputs", &inputs_, "The number of inputs, m", true},
            {"--engine", &engine_, "auto, autograd, or compiled to refuse a model that is not"},
            {"--json", &json_, "Print the results as JSON"}};
  }

  void run() override {
    const Model model(std::filesystem::path(file_),
                      {.states = states_, .inputs = inputs_, .engine = parse_engine(engine_)});
    const report::Record fields{{"engine", name_of(model.engine())},
                                {"reason", model.engine_reason()},
                                {"parameters", std::int64_t{model.parameter_count()}}};
    fmt::print("{}",
               json_ ? report::to_json(fields) : file_ + " is usable\n" + report::to_text(fields));
  }

 private:
  std::string file_, engine_ = "auto";
  int states_ = 0, inputs_ = 0;
  bool json_ = false;
};

const bool kCheckRegistered = register_command(std::make_unique<Check>());

}  // namespace
}  // namespace flexplore::cli
