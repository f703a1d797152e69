#include "registry/registry.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cctype>
#include <charconv>
#include <string_view>

#include "support/require.hpp"
#include "systems/benchmark.hpp"
#include "zoo/plants.hpp"

#if defined(FLEXPLORE_HAS_MUJOCO)
#include "mujoco/mujoco_system.hpp"
#endif

namespace flexplore::systems {
namespace {

constexpr std::string_view kChain = "chain-";
constexpr int kDefaultLinks = 10;
constexpr int kMostLinks = 10000;

int links_in(const std::string& name) {
  int links = 0;
  const char* const last = name.data() + name.size();
  const auto parsed = std::from_chars(name.data() + kChain.size(), last, links);
  detail::require(parsed.ptr == last && links >= 1 && links <= kMostLinks,
                  "{}: the N of chain-N must be a whole number from 1 to {}", name, kMostLinks);
  return links;
}

std::unique_ptr<System> make_prompt_system(const std::string& name, std::uint64_t seed) {
  if (name == "pendulum") return make_pendulum(seed);
  if (name == "pendulum-physical") return make_physical_pendulum(seed);
  if (name == "cartpole") return make_cartpole(seed);
  if (name == "quadrotor") return make_quadrotor(seed);
  if (name == "arm") return make_arm(seed);
  if (name == "star") return make_star(seed);
  if (name == "linear") return make_linear(seed);
  if (name == "chain") return make_chain(kDefaultLinks, seed);
  if (const auto plant = std::ranges::find(zoo_plants(), name, &ZooPlant::name);
      plant != zoo_plants().end()) {
    return make_zoo_system(*plant, seed);
  }
  if (name == "dm-pendulum" || name == "dm-cartpole" || is_mjcf_file(name)) {
#if defined(FLEXPLORE_HAS_MUJOCO)
    return make_mujoco_system(name, seed);
#else
    detail::refuse(
        "{} needs MuJoCo, and this program was built without it; install libmujoco-dev "
        "and build again",
        name);
#endif
  }
  if (name.starts_with(kChain)) return make_chain(links_in(name), seed);
  detail::refuse("unknown system '{}'; choose {}", name, system_names());
}

}  // namespace

std::vector<std::string> zoo_names() {
  std::vector<std::string> names;
  for (const ZooPlant& plant : zoo_plants()) names.push_back(plant.name);
  return names;
}

std::string system_names() {
  return fmt::format(
      "pendulum, pendulum-physical, cartpole, quadrotor, arm, star, chain, chain-N, linear, "
      "continuous-pendulum, van-der-pol, dc-motor, {}, dm-pendulum, dm-cartpole, or an MJCF file "
      "that ends in .xml",
      fmt::join(zoo_names(), ", "));
}

bool is_mjcf_file(std::string name) {
  std::ranges::transform(name, name.begin(), [](unsigned char c) { return std::tolower(c); });
  return name.ends_with(".xml");
}

std::unique_ptr<System> make_system(const std::string& name, std::uint64_t seed, double delay) {
  if (name == "continuous-pendulum") return make_continuous_pendulum(seed, delay);
  if (name == "van-der-pol") return make_van_der_pol(seed, delay);
  if (name == "dc-motor") return make_dc_motor(seed, delay);
  auto system = make_prompt_system(name, seed);
  detail::require(
      delay == 0,
      "{} obeys at once; only continuous-pendulum, van-der-pol and dc-motor can be late", name);
  return system;
}

}  // namespace flexplore::systems
