#pragma once

#include <Eigen/Core>
#include <stdexcept>

namespace flexplore {

/// Eigen types that convert freely to and from Eigen::VectorXd and Eigen::MatrixXd. They assume no
/// alignment, so your program and the library may be built for different instruction sets.
using Vector = Eigen::Matrix<double, Eigen::Dynamic, 1, Eigen::DontAlign>;
using Matrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::DontAlign>;

/// Arguments that are read. Any Eigen expression of doubles binds to them.
using VectorIn = const Eigen::Ref<const Vector>&;
using MatrixIn = const Eigen::Ref<const Matrix>&;

/// Arguments that are written. The caller gives them their size.
using VectorOut = Eigen::Ref<Vector>;
using MatrixOut = Eigen::Ref<Matrix>;

/// A bad argument, option, model or file. The message names the cause, and the object that threw
/// is as it was before the call. Failures of the system, such as a full disk, are
/// std::system_error.
class BadInput : public std::invalid_argument {
 public:
  using std::invalid_argument::invalid_argument;
};

}  // namespace flexplore
