#include <fmt/format.h>

#include <csignal>
#include <memory>
#include <nlohmann/json.hpp>

#include "cli/model_flag.hpp"
#include "jobs/fit_job.hpp"
#include "report/estimates.hpp"
#include "report/records.hpp"
#include "support/names.hpp"

namespace flexplore::cli {
namespace {

constexpr const char* kFitExamples = R"(Examples:
  flexplore fit run.csv --model model.pt --time time --state x0,x1 --input u0 --save fitted.pt
  flexplore fit monday.csv tuesday.csv --test friday.csv --model model.pt --time t \
      --state angle,speed --input torque --angles 0 --horizon 100 --json
  flexplore fit run.csv --model model.pt --time t --output angle --states 2 --input torque \
      --bounds damping=0: --out report
  flexplore fit run.csv --model network --dt 0.01 --output level --states auto --input pump

To explore on from the fit, seeking what the logs lack, see serve --warm-start.)";

/// A model with more parameters is a network, whose weights mean nothing to a reader.
constexpr int kListedParameters = 30;

class Fit : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"fit", "Fit a model to recorded logs", kFitExamples};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all = model_.before(job_.flags(), kModelOrNetwork);
    all.push_back({"--json", &json_, "Print the result as JSON"});
    return all;
  }

  void run() override {
    std::signal(SIGXFSZ, SIG_IGN);
    const jobs::Fitted fitted = job_.run(model_.materials());
    if (json_) {
      print_json(fitted);
    } else if (fitted.result.failure.empty()) {
      fmt::print("{}", fitted.text());
    }
    job_.finish(fitted);
  }

 private:
  static void print_json(const jobs::Fitted& fitted) {
    const Model& model = fitted.model;
    const FitResult& result = fitted.result;
    const report::Roles roles = report::roles_of(model);
    using Json = nlohmann::ordered_json;
    Json json{{report::kFormatVersionName, report::kFormatVersion},
              {"rmse", result.rmse},
              {"rmse_no_model", result.rmse_no_model},
              {"rows_read", fitted.rows_read},
              {"rows_used", result.rows_used},
              {"rows_held_out", result.rows_held_out},
              {"horizon", result.horizon},
              {"integrator", detail::name_of(result.integrator)},
              {"delay", result.delay},
              {"converged", result.converged},
              {"warnings", fitted.warnings},
              {"simulation_rmse", result.simulation_rmse},
              {"estimates", report::to_json(result.estimates, roles)},
              {"findings", report::to_json(result.findings, roles)},
              {"notes", result.notes},
              {"roles", report::to_json(roles)}};
    json["states"] = model.states();
    for (const auto& [states, misfit, penalty] : fitted.order.tried)
      json["orders"].push_back({{"states", states}, {"misfit", misfit}, {"penalty", penalty}});
    if (!result.failure.empty()) json["failure"] = result.failure;
    for (int i = 0; i < listed(model) && result.failure.empty(); ++i) {
      json["parameter_values"][model.parameter_name(i)] = model.parameters()[i];
    }
    fmt::print("{}\n", json.dump(-1, ' ', false, Json::error_handler_t::replace));
  }

  static int listed(const Model& model) {
    return model.parameter_count() <= kListedParameters ? model.parameter_count() : 0;
  }

  ModelFlag model_;
  jobs::FitJob job_;
  bool json_ = false;
};

const bool kFitRegistered = register_command(std::make_unique<Fit>());

}  // namespace
}  // namespace flexplore::cli
