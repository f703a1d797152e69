#include <fmt/format.h>

#include "flexplore/modules/serial_chain.hpp"

#ifdef FLEXPLORE_HAS_MUJOCO
#include <mujoco/mujoco.h>
#endif

#include "flexplore/flexplore.hpp"
#include "support/files.hpp"
#include "support/plants.hpp"
#include "support/test.hpp"

namespace serial_chain_test {

using flexplore::Engine;
using flexplore::Generator;
using flexplore::Model;
using flexplore::Vector;
using flexplore::modules::Link;
using flexplore::modules::SerialChain;

/// Nothing in it is aligned, and the second joint slides.
std::vector<Link> crooked_arm(int count) {
  Generator generator(count);
  std::vector<Link> links(count);
  for (Link& link : links) {
    for (double& value : link.position) value = generator.uniform(-0.3, 0.3);
    for (double& value : link.orientation) value = generator.normal();
    for (double& value : link.axis) value = generator.normal();
    for (double& value : link.center) value = generator.uniform(-0.1, 0.1);
    for (double* value : {&link.gear, &link.mass, &link.damping, &link.friction}) {
      *value = generator.uniform(0.5, 2);
    }
    link.armature = generator.uniform(0, 0.1);
    link.inertia = {0.03, 0.04, 0.05, 0.004, -0.003, 0.002};
  }
  if (count > 1) links[1].slides = true;
  return links;
}

#ifdef FLEXPLORE_HAS_MUJOCO

/// MuJoCo's dry friction is a constraint, so the smooth one goes in as an applied force.
Vector mujoco_accelerations(const std::vector<Link>& links, const Vector& x, const Vector& u) {
  std::string bodies;
  for (auto link = links.rbegin(); link != links.rend(); ++link) {
    bodies = fmt::format(
        "<body pos='{}' quat='{}'><joint type='{}' axis='{}' armature='{}' damping='{}'/>"
        "<inertial mass='{}' pos='{}' fullinertia='{}'/>{}</body>",
        fmt::join(link->position, " "), fmt::join(link->orientation, " "),
        link->slides ? "slide" : "hinge", fmt::join(link->axis, " "), link->armature, link->damping,
        link->mass, fmt::join(link->center, " "), fmt::join(link->inertia, " "), bodies);
  }
  const test::Folder folder;
  flexplore::detail::write_atomically(folder / "arm.xml",
                                      "<mujoco><worldbody>" + bodies + "</worldbody></mujoco>");
  std::array<char, 500> error{};
  const std::unique_ptr<mjModel, void (*)(mjModel*)> model(
      mj_loadXML((folder / "arm.xml").c_str(), nullptr, error.data(), error.size()),
      mj_deleteModel);
  REQUIRE_MESSAGE(model != nullptr, std::string(error.data()));
  const std::unique_ptr<mjData, void (*)(mjData*)> data(mj_makeData(model.get()), mj_deleteData);
  const auto n = std::ssize(links);
  for (int i = 0; i < n; ++i) {
    data->qpos[i] = x[i];
    data->qvel[i] = x[n + i];
    data->qfrc_applied[i] = links[i].gear * u[i] - links[i].friction * std::tanh(x[n + i] / 0.05);
  }
  mj_forward(model.get(), data.get());
  return Eigen::Map<Vector>(data->qacc, n);
}

TEST_CASE("a serial chain accelerates as in MuJoCo, which accepts whatever it has learned") {
  for (const int n : {1, 4}) {
    CAPTURE(n);
    Generator generator(0);
    const auto any = [&](int size, double reach) -> Vector {
      return Vector::NullaryExpr(size, [&] { return generator.uniform(-reach, reach); });
    };
    std::vector<Link> links = crooked_arm(n);
    const auto chain = std::make_shared<SerialChain>(links);
    Model model(chain, {2 * n, n, Engine::compiled});
    CHECK(model.parameter_count() == 12 * n);
    for (int round = 0; round < 4; ++round) {
      const Vector x = any(2 * n, 3);
      const Vector u = any(n, 3);
      const Vector rate = model.rate(x, u);
      CHECK(rate.head(n) == x.tail(n));
      // MuJoCo finds the principal axes to about seven digits.
      CHECK(test::relative_error(rate.tail(n), mujoco_accelerations(links, x, u)) < 1e-6);
      model.set_parameters(model.parameters() + any(12 * n, 0.7));
      links = chain->links();
    }
  }
}

#endif

TEST_CASE("a serial chain learns only what it is asked to") {
  std::vector<Link> links = crooked_arm(2);
  links[0].learn_inertia = links[1].learn_inertia = links[1].learn_friction = false;
  links[0].friction = 0;
  const Model model(std::make_shared<SerialChain>(links), {4, 2, Engine::compiled});
  REQUIRE(model.parameter_count() == 1);
  CHECK(model.parameter_name(0) == "link0.log_damping");
}

TEST_CASE("a payload is learned as a ratio to its first guess") {
  const auto chain = std::make_shared<SerialChain>(
      std::vector{Link{.learn_inertia = false}},
      flexplore::modules::ChainOptions{.payload = {{.mass = 3, .center = {0.5, 0, 0}}}});
  Model model(chain, {2, 1, Engine::compiled});
  REQUIRE(model.parameter_count() == 10);
  REQUIRE(model.parameter_name(0) == "payload.log_mass");
  model.set_parameters(model.parameters() + std::log(2) * Vector::Unit(10, 0));
  CHECK(chain->payload().value().mass == doctest::Approx(6));
  CHECK(1 / model.rate(Vector::Zero(2), Vector::Ones(1))[1] ==
        doctest::Approx(0.01 + 0.02 + 6 * 0.5 * 0.5));
}

TEST_CASE("a link that cannot exist is refused by name") {
  const auto chain = [](const Link& link) {
    return std::make_shared<SerialChain>(std::vector{Link{}, link});
  };
  CHECK_REFUSED("link1.mass", chain({.mass = 0}));
  CHECK_REFUSED("link1.inertia", chain({.inertia = {1, 1, 2.1}}));
  CHECK_REFUSED("link1.axis", chain({.axis = {}}));
  CHECK_REFUSED("link1.damping", chain({.damping = -1}));
  CHECK_REFUSED("link1.position", chain({.position = {HUGE_VAL}}));
  CHECK_REFUSED("4 states and 2 inputs", Model(chain({}), {4, 1}));
  CHECK(chain({.inertia = {1, 1, 0}})->links()[1].inertia[0] == doctest::Approx(1));
}

}  // namespace serial_chain_test
