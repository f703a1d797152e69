#pragma once

// What the C++ blocks of the manual may use without declaring it. See blocks.py.

#include <flexplore/flexplore.hpp>
#include <iostream>

struct MyDynamics : torch::nn::Module {
  torch::nn::Linear layer = register_module("layer", torch::nn::Linear(5, 4));
  torch::Tensor forward(const torch::Tensor& z) { return layer(z); }
};

struct Rig {
  Eigen::VectorXd state = Eigen::VectorXd::Zero(4);
  Eigen::VectorXd apply(const Eigen::VectorXd& u) { return state.array() += u[0]; }
};

inline Rig rig;
inline Eigen::VectorXd x = rig.state;
inline auto net = std::make_shared<MyDynamics>();
inline flexplore::Model model(net, {.states = 4, .inputs = 1});
inline flexplore::Explorer explorer(model, {.dt = 0.02, .gamma = 10.0});
