#include "flexplore/linearize.hpp"

#include <fmt/format.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "cli/command.hpp"
#include "cli/explorer_flags.hpp"
#include "cli/model_flag.hpp"
#include "cli/named_files.hpp"
#include "cli/notes.hpp"
#include "report/linear_report.hpp"
#include "report/records.hpp"

namespace flexplore::cli {
namespace {

class LinearizeCommand : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"linearize", "Give a model's A, B, C and D about a point, with its poles and zeros",
            "  flexplore linearize fitted.pt --states 3 --inputs 1 --measured 0 --save plant.mat\n"
            "  flexplore linearize fitted.pt --states 2 --inputs 1 --x 3.1416,0 --out report"};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all{
        {"--states", &model_.states, "The number of states, d", true},
        {"--inputs", &model_.inputs, "The number of inputs, m", true},
        {"--x", &options_.x, "The state; by default the nearest at which the model rests"},
        {"--u", &options_.u, "The input; by default the one under which it rests"},
        {"--measured", &options_.measured,
         "The states that are outputs; by default the model's observe, else all"},
        {"--save", &save_, "Write the matrices to this .mat file, for MATLAB"},
        {"--out", &out_, "Write report.html, with the Bode plot, to this folder"},
        {"--json", &json_, "Print the result as JSON"}};
    return file_.before(with_role_flags(std::move(all), model_), kModelFile, "MODEL");
  }

  void run() override {
    const Materials materials = file_.materials();
    require_separate({{"--save", save_}, {"--out", report_file(out_)}},
                     {{"MODEL", materials.model_file}});
    const Model model = materials.open(model_);
    const LinearSystem system = linearize(model, options_);
    for (const std::string& warning : system.warnings) warn(warning);
    std::signal(SIGXFSZ, SIG_IGN);
    if (!out_.empty()) report::prepare_folder(out_);
    if (!save_.empty()) system.save(save_);
    fmt::print("{}", json_ ? json_of(system) : report::linear_text(system));
    if (out_.empty()) return;
    report::Report page("Linear view");
    report::add_linear_view(page, system, {},
                            model.timing() ? std::optional(model.timing()->dt) : std::nullopt);
    page.save(report_file(out_));
    note("wrote " + report_file(out_));
  }

 private:
  static std::string json_of(const LinearSystem& system) {
    using Json = nlohmann::ordered_json;
    const auto rows_of = [](const Matrix& matrix) {
      Json rows = Json::array();
      for (const auto& row : matrix.rowwise()) rows.push_back(std::vector(row.begin(), row.end()));
      return rows;
    };
    const auto pairs_of = [](const std::vector<std::complex<double>>& roots) {
      Json pairs = Json::array();
      for (const std::complex<double> root : roots) pairs.push_back({root.real(), root.imag()});
      return pairs;
    };
    const Json json{{report::kFormatVersionName, report::kFormatVersion},
                    {"A", rows_of(system.a())},
                    {"B", rows_of(system.b())},
                    {"C", rows_of(system.c())},
                    {"D", rows_of(system.d())},
                    {"x", system.x},
                    {"u", system.u},
                    {"y", system.y},
                    {"delay", system.delay},
                    {"poles", pairs_of(system.poles)},
                    {"zeros", pairs_of(system.zeros)},
                    {"warnings", system.warnings}};
    return json.dump() + "\n";
  }

  ModelFlag file_;
  ModelOptions model_;
  LinearizeOptions options_;
  std::string save_, out_;
  bool json_ = false;
};

const bool kLinearizeRegistered = register_command(std::make_unique<LinearizeCommand>());

}  // namespace
}  // namespace flexplore::cli
