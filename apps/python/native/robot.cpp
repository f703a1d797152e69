// A robot file. flexplore/_robot.py is its other half.

#include "python/native/robot.hpp"

#include <nanobind/stl/filesystem.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "python/native/bindings.hpp"
#include "support/files.hpp"
#include "support/robot_file.hpp"

namespace flexplore::python {
namespace {

using Numbers = std::vector<double>;
using Words = std::vector<std::string>;

struct RobotHandle {
  std::shared_ptr<const detail::Robot> robot;
};

/// A flexplore._mujoco.File. It is used only with the GIL.
class PythonMujocoFile final : public detail::MujocoFile {
 public:
  explicit PythonMujocoFile(const std::filesystem::path& file) {
    call_python([&] { file_ = nb::module_::import_("flexplore._mujoco").attr("File")(file); });
  }

  [[nodiscard]] Numbers numbers(const std::string& field) const override {
    return ask<Numbers>("numbers", field);
  }
  [[nodiscard]] std::string name(const std::string& kind, int index) const override {
    return ask<std::string>("name", kind, index);
  }
  Numbers forward(const Numbers& positions, const Numbers& speeds, const Numbers& inputs) override {
    return ask<Numbers>("forward", positions, speeds, inputs);
  }
  [[nodiscard]] std::string mjcf() const override { return ask<std::string>("mjcf"); }

 private:
  template <class Answer, class... Arguments>
  Answer ask(const char* method, const Arguments&... arguments) const {
    Answer answer;
    call_python([&] { answer = nb::cast<Answer>(file_.attr(method)(arguments...)); });
    return answer;
  }

  nb::object file_;
};

std::unique_ptr<detail::MujocoFile> parse_in_python(const std::filesystem::path& file) {
  return std::make_unique<PythonMujocoFile>(file);
}

nb::dict outline_as_dict(const RobotHandle& handle) {
  const detail::RobotOutline outline = outline_of(*handle.robot);
  nb::list tensors, program;
  for (const auto& [name, values] : outline.tensors) tensors.append(nb::make_tuple(name, values));
  for (const auto& [name, a, b, p, q] : outline.program)
    program.append(nb::make_tuple(name, a, b, p, q));
  nb::dict found;
  found["joints"] = outline.joints;
  found["actuators"] = outline.actuators;
  found["start"] = outline.start;
  found["input_min"] = outline.limits.input_min;
  found["input_max"] = outline.limits.input_max;
  found["state_min"] = outline.limits.state_min;
  found["state_max"] = outline.limits.state_max;
  found["tensors"] = tensors;
  found["program"] = program;
  found["rates"] = outline.rates;
  found["note"] = text_of(outline.note);
  return found;
}

}  // namespace

std::shared_ptr<const detail::Robot> robot_in(nb::handle handle) {
  return handle.is_none() ? nullptr : nb::cast<const RobotHandle&>(handle).robot;
}

void bind_robot(nb::module_& module) {
  nb::class_<RobotHandle>(module, "Robot")
      .def("__init__",
           [](RobotHandle* self, const std::filesystem::path& file, const Words& learn,
              const Words& lock) {
             new (self) RobotHandle{detail::read_robot(parse_in_python, file, {learn, lock})};
           })
      .def("outline", outline_as_dict)
      .def("having",
           [](const RobotHandle& self, const std::vector<Numbers>& values,
              const std::vector<bool>& learned) {
             return RobotHandle{robot_with(*self.robot, values, learned)};
           })
      .def("contents", [](const RobotHandle& self, const Numbers& theta, const std::string& note,
                          const std::filesystem::path& target) {
        const std::string text =
            robot_contents(*self.robot, parse_in_python,
                           Vector::Map(theta.data(), std::ssize(theta)), note, target);
        return nb::bytes(text.data(), text.size());
      });
  module.def("write_atomically", [](const std::filesystem::path& file, const nb::bytes& contents) {
    detail::require_writable(file);
    detail::write_atomically(file, {contents.c_str(), contents.size()});
  });
}

}  // namespace flexplore::python
