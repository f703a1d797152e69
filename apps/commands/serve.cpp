#include <fmt/format.h>

#include <memory>

#include "cli/model_flag.hpp"
#include "serve/channel.hpp"
#include "serve/session.hpp"

namespace flexplore::cli {
namespace {

constexpr const char* kServeExamples = R"(Examples:
  flexplore serve --model model.pt --states 2 --inputs 1 --dt 0.05 --gamma 1 --save learned.pt
  flexplore serve --model model.pt --states 2 --inputs 1 --dt 0.05 --input-min -1 --input-max 2 \
      --checkpoint run.checkpoint --log run.csv
  flexplore serve --model fitted.pt --states 2 --inputs 1 --dt 0.05 --gamma 1 \
      --warm-start old.csv --columns time,angle,speed,torque
  flexplore serve --model model.pt --states 2 --inputs 1 --dt 0.05 --gamma 1 --measured 0 \
      --integrator rk4

Each line of standard input is answered by one line:
  {"x": [0.0, 0.1]}                          {"u": [1.0]}, the input to apply
  {"x": [0.005, 0.15], "u": [0.93]}          the same; "u" is the input that was really applied
  {"x": [0.0, 0.0], "reset": true}           the same; nothing is learned from the jump
  {"x": [0.0, 0.0], "before_jump": [3, 1]}   a reset too; the way up to the jump is learned
  {"x": [0.0, 0.1], "nominal": [4.0]}        your controller's input, with at most gamma added
  {"x": [0.2, null]}                         with sensors: their readings, and null for a missing one
  {"status": true}                           the state, the information gain, the noise, the delay
  {"estimates": true}                        the parameters with their standard errors, and warnings
  {"predict": {"x": [1.0, 0.0], "u": [0]}}   the rate there, its deviation, and the next state
  {"save": true}                             writes the files now
A bad line is answered by {"error": "..."}. Send it again put right, or the next with "reset".
It saves at the end of input, on SIGINT and SIGTERM, and when its output is closed.)";

class Serve : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"serve", "Explore an outside plant through JSON lines", kServeExamples};
  }

  std::vector<Flag> flags() override { return model_.before(run_.flags(), kModelOrNetwork); }

  void run() override {
    const int output = serve::claim_standard_output();
    run_.start(model_.materials());
    serve::Outputs& outputs = run_.outputs();
    serve::Session session(run_);
    serve::Channel channel(output);
    try {
      while (const auto line = channel.receive()) {
        channel.send(session.answer(*line));
        outputs.keep_up();
      }
    } catch (const std::exception& error) {
      note(fmt::format("saving after a failure: {}", error.what()));
      outputs.save();
      throw;
    }
    outputs.save();
  }

 private:
  ModelFlag model_;
  serve::Run run_;
};

const bool kServeRegistered = register_command(std::make_unique<Serve>());

}  // namespace
}  // namespace flexplore::cli
