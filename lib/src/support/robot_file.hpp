#pragma once

// What a back end needs to make a module of a robot file.

#include "flexplore/options.hpp"
#include "flexplore/robot_options.hpp"

namespace flexplore::detail {

struct Robot;

/// In RobotOptions::learn, alone: no parameter at all.
constexpr const char* kNothing = "nothing";

struct RobotOutline {
  struct Tensor {
    std::string name;
    std::vector<double> values;  ///< one for a scalar
  };
  /// It makes the next value. The entries of z and then those of the tensors are the first.
  struct Operation {
    /// constant (p), affine (p a + q), clamp (a to [p, q]), greater (1 or 0), or PyTorch's name
    std::string name;
    int a, b;
    double p, q;
  };

  std::vector<std::string> joints, actuators;
  std::vector<double> start;
  Limits limits;
  std::vector<Tensor> tensors;
  std::vector<Operation> program;  ///< of the rates
  std::vector<int> rates;          ///< the values that they are
  std::string note;                ///< as Backend::note
};

/// A name of the file as its parameters' names begin: in letters, digits and underscores.
std::string identifier_of(std::string name);

/// Whether the file begins as XML does.
bool is_robot_file(const std::filesystem::path& file);

/// Throws BadInput, with the file's name and the cause.
std::shared_ptr<const Robot> read_robot(const MujocoParser& parser,
                                        const std::filesystem::path& file,
                                        const RobotOptions& options);

RobotOutline outline_of(const Robot& robot);

/// The same robot with these values in its tensors, of which only some are learned.
std::shared_ptr<const Robot> robot_with(const Robot& robot,
                                        const std::vector<std::vector<double>>& values,
                                        const std::vector<bool>& learned);

/// The robot's file with these parameters and this timing, as it should be at `target`. Of the
/// values that give the same motion, it has those nearest to the file's. Throws BadInput if they
/// cannot be written.
std::string robot_contents(const Robot& robot, const MujocoParser& parser, VectorIn theta,
                           const std::string& note, const std::filesystem::path& target);

}  // namespace flexplore::detail
