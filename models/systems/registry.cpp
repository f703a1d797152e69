#include "systems/registry.hpp"

#include "support/require.hpp"

#if defined(FLEXPLORE_HAS_MUJOCO) && __has_include("mujoco/mujoco_system.hpp")
#include "mujoco/mujoco_system.hpp"
#endif

namespace flexplore::systems {

std::string system_names() {
  return "pendulum, pendulum-physical, cartpole, quadrotor, arm, star, chain, chain-N, linear, "
         "dm-pendulum, dm-cartpole, or an MJCF file that ends in .xml";
}

std::unique_ptr<System> make_system(const std::string& name, [[maybe_unused]] std::uint64_t seed) {
  if (name == "dm-pendulum" || name == "dm-cartpole" || name.ends_with(".xml")) {
#if defined(FLEXPLORE_HAS_MUJOCO) && __has_include("mujoco/mujoco_system.hpp")
    return make_mujoco_system(name, seed);
#else
    detail::refuse(
        "{} needs MuJoCo, and this program was built without it; install libmujoco-dev "
        "and build again",
        name);
#endif
  }
  detail::refuse("unknown system '{}'; choose {}", name, system_names());
}

}  // namespace flexplore::systems
