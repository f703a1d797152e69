// A robot as its back ends see it.

#include <fmt/format.h>

#include <fstream>
#include <iomanip>
#include <map>

#include "robot/identifiability.hpp"
#include "robot/write_back.hpp"
#include "support/require.hpp"
#include "support/robot_file.hpp"

namespace flexplore::detail {
namespace {

void write_program(const Graph& graph, RobotOutline& outline) {
  static const std::map<Op, const char*> names{
      {Op::Constant, "constant"}, {Op::Affine, "affine"}, {Op::Clamp, "clamp"},
      {Op::Greater, "greater"},   {Op::Square, "square"}, {Op::Sin, "sin"},
      {Op::Cos, "cos"},           {Op::Exp, "exp"},       {Op::Add, "add"},
      {Op::Subtract, "sub"},      {Op::Multiply, "mul"},  {Op::Divide, "div"},
      {Op::Max, "maximum"},       {Op::Min, "minimum"}};
  const std::vector<Node>& nodes = graph.nodes();
  std::vector<bool> live(nodes.size());
  for (const int output : graph.outputs) live[output] = true;
  for (auto i = std::ssize(nodes) - 1; i >= 0; --i) {
    if (live[i]) for_each_operand(graph, nodes[i], [&](int operand) { live[operand] = true; });
  }
  std::vector<int> values(nodes.size());
  const int given = graph.input_count() + graph.parameter_count();
  for (int i = 0; i < std::ssize(nodes); ++i) {
    const Node& node = nodes[i];
    const bool is_given = node.op == Op::Input || node.op == Op::Parameter;
    values[i] = is_given ? i - Graph::input(0) : given + static_cast<int>(outline.program.size());
    if (live[i] && !is_given)
      outline.program.push_back(
          {names.at(node.op), values[node.a], values[node.b], node.p, node.q});
  }
  for (const int output : graph.outputs) outline.rates.push_back(values[output]);
}

}  // namespace

bool is_robot_file(const std::filesystem::path& file) {
  std::error_code error;
  if (!std::filesystem::is_regular_file(file, error)) return false;
  std::string start;
  std::ifstream(file) >> std::setw(8) >> start;
  return start.starts_with("<") || start.starts_with("\xEF\xBB\xBF<");
}

std::shared_ptr<const Robot> read_robot(const MujocoParser& parser,
                                        const std::filesystem::path& file,
                                        const RobotOptions& options) {
  return std::make_shared<Robot>(parser, file, options);
}

RobotOutline outline_of(const Robot& robot) {
  RobotOutline outline;
  for (const Joint& joint : robot.mechanism.joints) outline.joints.push_back(joint.name);
  outline.start = robot.start();
  for (const Actuator& actuator : robot.mechanism.actuators)
    outline.actuators.push_back(actuator.name);
  outline.limits = with_ranges({}, robot).limits;
  for (const Unknown& unknown : robot.unknowns)
    outline.tensors.push_back({unknown.name, {unknown.values.begin(), unknown.values.end()}});
  write_program(rate_graph(robot), outline);
  outline.note = timing_in(robot.text);
  return outline;
}

std::shared_ptr<const Robot> robot_with(const Robot& robot,
                                        const std::vector<std::vector<double>>& values,
                                        const std::vector<bool>& learned) {
  auto other = std::make_shared<Robot>(robot);
  for (std::size_t i = 0; Unknown & unknown : other->unknowns) {
    const auto given = Vector::Map(values.at(i).data(), std::ssize(values.at(i)));
    require_finite(unknown.name, given, unknown.values.size());
    unknown.is_learned = learned.at(i++);
    // A learned one keeps the file's value, to which it returns where motion cannot show it.
    if (!unknown.is_learned) unknown.values = given;
  }
  other->lay_out();
  return other;
}

std::string robot_contents(const Robot& robot, const MujocoParser& parser, VectorIn theta,
                           const std::string& note, const std::filesystem::path& target) {
  try {
    require_finite("theta", theta, robot.theta.size());
    return written(robot, parser, mechanism_at(robot, nearest_alike(robot, theta)), note, target);
  } catch (const BadInput& error) {
    refuse("{}: {}", target.string(), error.what());
  }
}

}  // namespace flexplore::detail
