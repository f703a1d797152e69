// Learns a cart on a short rail from one encoder, with no equations, and brings it to rest.

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <flexplore/flexplore.hpp>

#include "cli/program.hpp"
#include "support/require.hpp"

namespace {

constexpr double kPeriod = 0.02, kRail = 0.3;  // seconds, and metres to each end

// The rig. It obeys two steps late, and the explorer is told nothing of that or of its friction.
class Cart {
 public:
  [[nodiscard]] double encoder() const { return std::round(position_ / kCount) * kCount; }
  [[nodiscard]] double furthest() const { return furthest_; }

  void apply(double force) {
    constexpr int kParts = 20;
    for (int part = 0; part < kParts; ++part) {
      const double friction = 1.5 * speed_ + 0.2 * std::tanh(speed_ / 0.01);
      speed_ += kPeriod / kParts * (on_their_way_[0] - friction) / kMass;
      position_ += kPeriod / kParts * speed_;
      furthest_ = std::max(furthest_, std::abs(position_));
    }
    on_their_way_ = {on_their_way_[1], force};
  }

 private:
  static constexpr double kMass = 0.8, kCount = 1e-4;

  double position_ = 0, speed_ = 0, furthest_ = 0;
  std::array<double, 2> on_their_way_{};
};

void explore() {
  // 1. The built-in network has three states. The first is what the encoder reads, and only that
  // one has bounds.
  const flexplore::Limits limits{.input_rate = {1},
                                 .state_min = {-kRail, -HUGE_VAL, -HUGE_VAL},
                                 .state_max = {kRail, HUGE_VAL, HUGE_VAL}};
  flexplore::Explorer explorer(flexplore::Model::network({.states = 3, .inputs = 1}),
                               {.dt = kPeriod, .gamma = 5, .limits = limits, .measured = {0}});
  Cart cart;
  flexplore::Vector reading(1);
  const auto step = [&](bool rest) {
    reading[0] = cart.encoder();
    cart.apply(explorer.step(reading, {.rest = rest})[0]);
  };

  // 2. The inputs start from nothing, and the cart goes a little further each time.
  fmt::print("steps  furthest (m)  margin  backup steps\n");
  for (int t = 1; t <= 1000; ++t) {
    step(false);
    if (t % 100 != 0) continue;
    const flexplore::Safety safety = explorer.safety();
    fmt::print("{:5}  {:12.3f}  {:6.2f}  {:12}\n", t, cart.furthest(), safety.margin,
               safety.backup_steps);
  }

  // 3. Ask for rest before you switch off.
  int waited = 0;
  for (; waited < 1000 && !explorer.last_step().at_rest; ++waited) step(true);
  fmt::print("The cart used {:.0f}% of the rail, and was {} after {} more steps.\n",
             100 * cart.furthest() / kRail,
             explorer.last_step().at_rest ? "at rest" : "still moving", waited);
}

}  // namespace

int main(int count, char** /*arguments*/) {
  return flexplore::cli::run_program([&] {
    flexplore::detail::require(count == 1, "flexplore-rail takes no arguments");
    explore();
  });
}
