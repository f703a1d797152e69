#include <fmt/format.h>

#include "cli/command.hpp"
#include "cli/explorer_flags.hpp"
#include "cli/notes.hpp"
#include "payload/weighing.hpp"
#include "report/records.hpp"
#include "support/require.hpp"

namespace flexplore::cli {
namespace {

class PayloadCommand final : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"payload", "Let a simulated arm find its payload and its joints' frictions",
            "  flexplore payload models/mujoco/arm.xml\n"
            "  flexplore payload arm.xml --body tool --policy multisine --json"};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all{
        {"FILE", &file_, "The MJCF file of a serial arm, with a motor for each joint", true},
        {"--body", &protocol_.body, "The name of the payload's body (default payload)"},
        {"--steps", &protocol_.steps, "The number of control steps (default 2000)"},
        {"--position-noise", &protocol_.position_noise, "Of each joint's sensor (default 0.001)"},
        {"--speed-noise", &protocol_.speed_noise, "Of each joint's sensor (default 0.02)"},
        {"--slip-speed", &protocol_.slip_speed,
         "The model's dry friction fades below this speed (default 0.05)"},
        {"--sticking", &protocol_.sticking,
         "Joints stick as in MuJoCo, in the plant and in the model"},
        {"--json", &json_, "Print the results as JSON"}};
    for (const Flag& flag : explorer_.flags()) {
      if (flag.name != "--engine") all.push_back(flag);
    }
    return all;
  }

#ifndef FLEXPLORE_HAS_MUJOCO
  void run() override {
    throw BadInput("payload needs MuJoCo; install libmujoco-dev and build flexplore again");
  }
#else
  void run() override {
    protocol_.file = file_;
    protocol_.options = explorer_.apply(protocol_.options);
    const payload::Weighing result = payload::weigh(protocol_);
    for (const std::string& warning : result.warnings) warn(warning);
    json_ ? print_json(result) : print_table(result);
  }
#endif

 private:
  static void print_table(const payload::Weighing& result) {
    fmt::print("{:24} {:>10} {:>14} {:>10}    {:10} {:>10}\n", "", "estimate", "standard error",
               "95% from", "to", "truth");
    for (const payload::Finding& row : result.findings) {
      fmt::print("{:24} {:10.5g} {:14.2g} {:10.5g}    {:<10.5g} {:10.5g}\n", row.name, row.value,
                 row.standard_error, row.low, row.high, row.truth);
    }
    fmt::print("The joints went at most {:.0f}% of the way to a limit.\n", 100 * result.reach);
  }

  static void print_json(const payload::Weighing& result) {
    std::vector<report::Record> rows;
    for (const payload::Finding& row : result.findings) {
      rows.push_back({{"name", row.name},
                      {"value", row.value},
                      {"standard_error", row.standard_error},
                      {"low", row.low},
                      {"high", row.high},
                      {"truth", row.truth}});
    }
    fmt::print("{}", report::to_json({{"reach", result.reach}}, rows));
  }

  std::string file_;
  payload::Protocol protocol_;
  ExplorerFlags explorer_;
  bool json_ = false;
};

const bool kPayloadRegistered = register_command(std::make_unique<PayloadCommand>());

}  // namespace
}  // namespace flexplore::cli
