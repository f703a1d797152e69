// Edits a robot's text until MuJoCo reads the wanted values from it. So a value that follows from
// others, as kv does from a dampratio, is written out only if it would have changed.

#include "robot/write_back.hpp"

#include <fmt/ranges.h>

#include <algorithm>

#include "robot/markup.hpp"
#include "support/require.hpp"
#include "support/timing_note.hpp"

namespace flexplore::detail {
namespace {

/// The values, those that they have moved, and those that the compiler had overruled.
constexpr int kEditRounds = 3;
constexpr std::string_view kNoteBegin = "<!-- flexplore_timing ", kNoteEnd = " -->\n";

/// Numbers are written with twelve digits, and MuJoCo finds principal axes to about six.
constexpr double kSameNumber = 1e-10, kSameInertia = 1e-5;

bool differ(double a, double b) { return std::abs(a - b) > kSameNumber * std::abs(a); }

std::string digits(std::initializer_list<double> values) {
  std::vector<double> plain;
  for (const double value : values) plain.push_back(value + 0.0);  // Minus zero becomes zero.
  return fmt::format("{:.12g}", fmt::join(plain, " "));
}

class Editor {
 public:
  explicit Editor(const RobotText& robot) : markup(robot.text), is_urdf_(robot.is_urdf()) {
    bodies_.push_back(0);
    for (int i = 0; i < std::ssize(markup.elements()); ++i) {
      if (markup.elements()[i].tag == "body") bodies_.push_back(i);
    }
  }

  void change(const Mechanism& found, const Mechanism& wanted) {
    require(found.joints.size() == wanted.joints.size() &&
                found.bodies.size() == wanted.bodies.size() &&
                found.actuators.size() == wanted.actuators.size(),
            "MuJoCo writes the robot as another mechanism");
    for (std::size_t j = 0; j < wanted.joints.size(); ++j) change_joint(found, j, wanted.joints[j]);
    for (std::size_t a = 0; a < wanted.actuators.size(); ++a)
      change_actuator(found.actuators[a], wanted.actuators[a]);
    for (std::size_t b = 1; b < wanted.bodies.size(); ++b)
      change_body(b, found.bodies[b], wanted.bodies[b]);
    for (const int compiler : markup.children({0}, "compiler")) {
      if (!has_inertials_) break;
      markup.unset(compiler, "settotalmass");
      if (markup.elements()[compiler].attribute("inertiafromgeom") == "true")
        markup.set(compiler, "inertiafromgeom", "auto");
    }
  }

  Markup markup;

 private:
  /// By its name, or else by its place among the others.
  [[nodiscard]] int find(const std::vector<int>& among, const std::string& name,
                         std::size_t place) const {
    const auto named = std::ranges::find_if(
        among, [&](int i) { return markup.elements()[i].attribute("name") == name; });
    if (!name.empty() && named != among.end()) return *named;
    require(place < among.size(), "an element that has changed is not in its text");
    return among[place];
  }

  [[nodiscard]] int element_of(std::size_t index, const Body& body) const {
    return find(is_urdf_ ? markup.children({0}, "link") : bodies_, body.name, index);
  }

  void change_joint(const Mechanism& mechanism, std::size_t index, const Joint& wanted) {
    const Joint& found = mechanism.joints[index];
    const bool armature = differ(found.armature, wanted.armature);
    const bool damping = differ(found.damping, wanted.damping);
    const bool friction = differ(found.friction, wanted.friction);
    if (!armature && !damping && !friction) return;
    const int owner = is_urdf_ ? 0 : element_of(found.body, mechanism.bodies[found.body]);
    int element = find(markup.children({owner}, "joint"), found.name, found.place);
    if (is_urdf_) {
      const std::vector<int> dynamics = markup.children({element}, "dynamics");
      if (dynamics.empty()) {
        return markup.insert(element,
                             fmt::format(R"(<dynamics damping="{}" friction="{}"/>)",
                                         digits({wanted.damping}), digits({wanted.friction})),
                             true);
      }
      element = dynamics[0];
    }
    if (armature) markup.set(element, "armature", digits({wanted.armature}));
    if (damping) markup.set(element, "damping", digits({wanted.damping}));
    if (friction)
      markup.set(element, is_urdf_ ? "friction" : "frictionloss", digits({wanted.friction}));
  }

  void change_actuator(const Actuator& found, const Actuator& wanted) {
    const bool kp = differ(found.kp, wanted.kp), kv = differ(found.kv, wanted.kv);
    if (!kp && !kv && !differ(found.gain, wanted.gain)) return;
    const int element =
        find(markup.children(markup.children({0}, "actuator"), ""), found.name, found.id);
    const std::string& tag = markup.elements()[element].tag;
    if (tag == "general") {
      markup.set(element, "gainprm", digits({wanted.gain}));
      markup.set(element, "biasprm", digits({wanted.bias, -wanted.kp, -wanted.kv}));
      return;
    }
    if (kp) markup.set(element, "kp", digits({wanted.kp}));
    if (!kv) return;
    markup.unset(element, "dampratio");
    markup.set(element, "kv", digits({wanted.kv}));
  }

  void change_body(std::size_t index, const Body& found, const Body& wanted) {
    const Eigen::Matrix3d inertia = wanted.inertia();
    if (!differ(found.mass, wanted.mass) &&
        (wanted.mass == 0 ||
         ((found.center - wanted.center).norm() <= kSameNumber * wanted.center.norm() &&
          (found.inertia() - inertia).norm() <= kSameInertia * inertia.norm()))) {
      return;
    }
    const std::string center = digits({wanted.center[0], wanted.center[1], wanted.center[2]});
    const std::array moments{inertia(0, 0), inertia(1, 1), inertia(2, 2),
                             inertia(0, 1), inertia(0, 2), inertia(1, 2)};
    const auto [xx, yy, zz, xy, xz, yz] = moments;
    const std::string text =
        is_urdf_
            ? fmt::format(R"(<inertial><origin xyz="{}" rpy="0 0 0"/><mass value="{}"/><inertia )"
                          R"(ixx="{}" iyy="{}" izz="{}" ixy="{}" ixz="{}" iyz="{}"/></inertial>)",
                          center, digits({wanted.mass}), digits({xx}), digits({yy}), digits({zz}),
                          digits({xy}), digits({xz}), digits({yz}))
        : inertia.isDiagonal(0)
            ? fmt::format(R"(<inertial pos="{}" mass="{}" diaginertia="{}"/>)", center,
                          digits({wanted.mass}), digits({xx, yy, zz}))
            : fmt::format(R"(<inertial pos="{}" mass="{}" fullinertia="{}"/>)", center,
                          digits({wanted.mass}), digits({xx, yy, zz, xy, xz, yz}));
    const int element = element_of(index, found);
    const std::vector<int> old = markup.children({element}, "inertial");
    old.empty() ? markup.insert(element, text) : markup.replace(old[0], text);
    has_inertials_ = true;
  }

  bool is_urdf_, has_inertials_ = false;
  std::vector<int> bodies_;  ///< the element of each, in MJCF
};

/// URDF has no actuators, and MJCF needs them to take the same inputs.
void add_motors(RobotText& robot, const Mechanism& mechanism) {
  Markup markup(robot.text);
  std::string motors = "<actuator>";
  for (const Joint& joint : mechanism.joints)
    motors += fmt::format("\n    <motor name=\"{0}\" joint=\"{0}\"/>", Markup::escaped(joint.name));
  markup.insert(0, motors + "\n  </actuator>", true);
  robot.text = markup.text();
}

RobotText editable(const Robot& robot, const MujocoParser& parser,
                   const std::filesystem::path& target) {
  const Markup markup(robot.text.text);
  if (robot.text.is_urdf() && target.extension() != ".xml") {
    require(std::ranges::count(robot.unknowns, Unknown::kArmature, &Unknown::field) == 0,
            "URDF has no place for an armature; name the file .xml, and it is written as MJCF");
    return robot.text;
  }
  require(target.extension() != ".urdf", "the robot came as MJCF, which cannot be written as URDF");
  const auto makes_bodies = [](const Markup::Element& element) {
    return element.tag == "attach" || element.tag == "replicate" || element.tag == "composite";
  };
  if (!robot.text.is_urdf() && std::ranges::none_of(markup.elements(), makes_bodies))
    return robot.text;
  RobotText text = robot.text.as_mjcf(parser);
  if (robot.text.is_urdf()) add_motors(text, robot.mechanism);
  return text;
}

std::string with_note(std::string text, const std::string& old, const std::string& note) {
  if (!old.empty())
    text.erase(std::min(text.find(kNoteBegin), text.size()),
               kNoteBegin.size() + old.size() + kNoteEnd.size());
  const std::optional<Timing> timing = read_timing_note(note);
  if (!timing || (timing->delay == 0 && timing->integrator == Integrator::mujoco)) return text;
  const std::size_t root = Markup(text).elements()[0].begin;
  return text.insert(root, fmt::format("{}{}{}", kNoteBegin, note, kNoteEnd));
}

}  // namespace

std::string timing_in(const RobotText& robot) {
  const std::size_t begin = robot.text.find(kNoteBegin);
  const std::size_t end = robot.text.find(kNoteEnd.substr(0, 4), begin);
  if (end > Markup(robot.text).elements()[0].begin || end < begin + kNoteBegin.size()) return {};
  return robot.text.substr(begin + kNoteBegin.size(), end - begin - kNoteBegin.size());
}

std::string written(const Robot& robot, const MujocoParser& parser, const Mechanism& wanted,
                    const std::string& note, const std::filesystem::path& target) {
  RobotText text = editable(robot, parser, target);
  for (int round = 0;; ++round) {
    Editor editor(text);
    editor.change(read_mechanism(*text.compile(parser), robot.lock), wanted);
    if (!editor.markup.is_edited()) break;
    require(round < kEditRounds,
            "MuJoCo does not read back the values that were written; a setting of <compiler>, such "
            "as boundmass or balanceinertia, may overrule them");
    text.text = editor.markup.text();
  }
  const std::string old = timing_in(text);
  text.text = with_note(text.text, old, note);
  return text.moved_to(std::filesystem::absolute(target).lexically_normal().parent_path());
}

}  // namespace flexplore::detail
