#include <fmt/format.h>

#include <csignal>
#include <memory>
#include <nlohmann/json.hpp>

#include "cli/model_flag.hpp"
#include "jobs/design_job.hpp"
#include "report/estimates.hpp"
#include "report/records.hpp"
#include "support/names.hpp"

namespace flexplore::cli {
namespace {

constexpr const char* kDesignExamples = R"(Examples:
  flexplore design --model model.pt --states 2 --inputs 1 --dt 0.01 --gamma 2 --steps 1000 \
      --measured 0 --noise 0.02 --save plan.csv --out plan
  flexplore design --model fitted.pt --states 2 --inputs 1 --dt 0.01 --gamma 2 --steps 1000 \
      --measured 0 --warm-start run.csv --focus damping --save next.csv

Hold each row's inputs until the next row. Add the readings, taken just before each row's inputs
are set, as further columns, and the file goes to fit.)";

class DesignCommand : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"design", "Plan a whole experiment, for a rig that plays a file", kDesignExamples};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all = model_.before(job_.flags(true),
                                          "A rough model: a TorchScript or .pt2 file (load only "
                                          "trusted ones), or a robot's MJCF or URDF file");
    all.push_back({"--json", &json_, "Print the result as JSON"});
    return all;
  }

  void run() override {
    std::signal(SIGXFSZ, SIG_IGN);
    const Design result = job_.run(model_.materials());
    if (json_) {
      print_json(result, job_.roles());
    } else {
      fmt::print("{}", job_.text(result));
    }
  }

 private:
  static void print_json(const Design& result, const report::Roles& roles) {
    using Json = nlohmann::ordered_json;
    if (result.noise_is_assumed && !result.estimates.empty()) {
      note(fmt::format("the errors assume a noise of {:.3g}, which is a guess; give --noise",
                       fmt::join(result.noise, ", ")));
    }
    const Json json{{report::kFormatVersionName, report::kFormatVersion},
                    {"steps", result.plan.times.size()},
                    {"integrator", detail::name_of(result.timing.integrator)},
                    {"delay", result.timing.delay},
                    {"noise", result.noise},
                    {"noise_is_assumed", result.noise_is_assumed},
                    {"error_growth", result.error_growth},
                    {"warnings", result.warnings},
                    {"estimates", report::to_json(result.estimates, roles)},
                    {"roles", report::to_json(roles)}};
    fmt::print("{}\n", json.dump(-1, ' ', false, Json::error_handler_t::replace));
  }

  ModelFlag model_;
  jobs::DesignJob job_;
  bool json_ = false;
};

const bool kDesignRegistered = register_command(std::make_unique<DesignCommand>());

}  // namespace
}  // namespace flexplore::cli
