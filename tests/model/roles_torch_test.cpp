// The C++ side of roles. The guess itself is tried on many modules in programs/test_roles.py.

#include "model/roles.hpp"
#include "model/sketch.hpp"
#include "support/test.hpp"

namespace roles_test {

using flexplore::Engine;
using flexplore::Role;
using test::Model;
using test::Sketch;
using test::Tensor;
using Names = std::vector<std::string>;

Model grey_box(const Names& physical = {}, const Names& weights = {},
               Engine engine = Engine::automatic) {
  const auto pass = [](Sketch& s, const Tensor& z) {
    return (z.slice(1, 0, 3).matmul(s.square) + s.net(z)) * s.gain;
  };
  return {std::make_shared<Sketch>(pass),
          {.states = 3, .inputs = 1, .engine = engine, .physical = physical, .weights = weights}};
}

TEST_CASE("a grey box has both roles, on either engine") {
  for (const Engine engine : {Engine::compiled, Engine::autograd}) {
    const Model model = grey_box({}, {}, engine);
    CHECK(model.names_with(Role::physical) == Names{"square", "gain"});
    CHECK(model.names_with(Role::weight) ==
          Names{"first.weight", "first.bias", "second.weight", "second.bias"});
    CHECK(model.role(11) == Role::physical);
    CHECK(model.role(12) == Role::weight);
    CHECK(!flexplore::detail::is_network(model));
    CHECK(flexplore::detail::has_weights(model));
    const auto sizes_at = [&](double value) {
      return flexplore::detail::physical_sizes(
          model, test::Vector::Constant(model.parameter_count(), value));
    };
    CHECK(sizes_at(-3).head(12).isConstant(3));
    CHECK(sizes_at(-3).tail(model.parameter_count() - 12).isZero(0));
    // A small entry of a matrix may be a random draw.
    CHECK(sizes_at(0.1).head(9).isZero(0));
    CHECK(sizes_at(0.1).segment(9, 3).isConstant(0.1));
  }
  CHECK_REFUSED("index", grey_box().role(-1));
}

TEST_CASE("named tensors and entries get their role, and the others keep the guess") {
  CHECK(grey_box({"second.bias"}, {"square", "gain[1]"}).names_with(Role::physical) ==
        Names{"gain[0]", "gain[2]", "second.bias"});
  CHECK(flexplore::detail::is_network(grey_box({}, {"square", "gain"})));
  CHECK_REFUSED("`ModelOptions::weights`: the model has no trainable parameter \"frozen\"",
                grey_box({}, {"frozen"}));
  CHECK_REFUSED("gain is named twice", grey_box({"gain", "gain"}));
  CHECK_REFUSED("gain[0] is named in both", grey_box({"gain"}, {"gain[0]"}));
}

TEST_CASE("the built-in network has only weights") {
  CHECK(flexplore::detail::is_network(Model::network({.states = 2, .inputs = 1})));
  CHECK_REFUSED("only weights",
                Model::network({.states = 2, .inputs = 1, .physical = {"linear_weight"}}));
}

}  // namespace roles_test
