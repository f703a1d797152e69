#include "flexplore/export.hpp"

#include <fmt/format.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "cli/command.hpp"
#include "cli/explorer_flags.hpp"
#include "cli/model_flag.hpp"
#include "cli/notes.hpp"
#include "report/records.hpp"
#include "support/names.hpp"

namespace flexplore::cli {
namespace {

class ExportCommand : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"export", "Write a model as dependency-free C, for a controller or for CasADi",
            "  flexplore export learned.pt --states 4 --inputs 1 --dt 0.02 --name cart --out c\n"
            "  flexplore export learned.pt --states 4 --inputs 1 --name cart --out c --float"};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all{
        {"--states", &model_.states, "The number of states, d", true},
        {"--inputs", &model_.inputs, "The number of inputs, m", true},
        {"--name", &options_.name, "Of the files, and the prefix of their functions", true},
        {"--out", &out_, "Write NAME.c and NAME.h to this folder", true},
        {"--dt", &options_.dt, "The length of a step; by default that in the model file"},
        {"--integrator", &options_.integrator,
         "euler, rk4, adaptive or mujoco; by default that in the model file, else euler"},
        {"--single-precision,--float", &options_.single_precision, "Use float in place of double"},
        {"--json", &json_, "Print the result as JSON"}};
    return file_.before(with_role_flags(std::move(all), model_), kModelFile, "MODEL");
  }

  void run() override {
    const Model model = file_.materials().open(model_);
    std::signal(SIGXFSZ, SIG_IGN);
    const Exported result = export_c(model, out_, options_);
    const std::string integrator(detail::name_of(result.timing.integrator));
    if (!options_.integrator) {
      note(fmt::format("using --integrator {}, {}", integrator,
                       model.timing() || result.timing.integrator == Integrator::mujoco
                           ? "from the model file"
                           : "as the model file names none"));
    }
    for (const std::string& warning : result.warnings) warn(warning);
    const std::vector<std::string> files(result.files.begin(), result.files.end());
    if (!json_) {
      for (const std::string& file : files) fmt::print("{}\n", file);
      return;
    }
    using Json = nlohmann::ordered_json;
    const Json json{{report::kFormatVersionName, report::kFormatVersion},
                    {"files", files},
                    {"integrator", integrator},
                    {"dt", result.timing.dt},
                    {"delay", result.timing.delay},
                    {"warnings", result.warnings}};
    fmt::print("{}\n", json.dump(-1, ' ', false, Json::error_handler_t::replace));
  }

 private:
  ModelFlag file_;
  std::string out_;
  ModelOptions model_;
  ExportOptions options_;
  bool json_ = false;
};

const bool kExportRegistered = register_command(std::make_unique<ExportCommand>());

}  // namespace
}  // namespace flexplore::cli
