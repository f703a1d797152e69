#include "robot/robot_text.hpp"

#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <map>
#include <system_error>

#include "robot/markup.hpp"
#include "support/files.hpp"
#include "support/require.hpp"

namespace flexplore::detail {
namespace {

namespace fs = std::filesystem;
using Settings = std::map<std::string, std::string>;

constexpr std::uintmax_t kLargestRobotFile = 64U << 20U;
constexpr int kMostIncludes = 1000;

/// MuJoCo reads files, so a text goes into one for as long as this lives.
class TemporaryFile {
 public:
  explicit TemporaryFile(const std::string& text) {
    std::string name = (fs::temp_directory_path() / "flexplore-XXXXXX.xml").string();
    const int descriptor = mkstemps(name.data(), 4);
    if (descriptor < 0) throw std::system_error(errno, std::generic_category(), name);
    close(descriptor);
    path = name;
    std::ofstream(path, std::ios::binary) << text;
  }
  TemporaryFile(const TemporaryFile&) = delete;
  TemporaryFile& operator=(const TemporaryFile&) = delete;
  ~TemporaryFile() {
    std::error_code ignored;
    fs::remove(path, ignored);
  }

  fs::path path;
};

/// An include is found beside the main file, or else beside the one that names it.
std::string with_includes(const fs::path& file, const fs::path& main_folder, int& count) {
  Markup markup(read_file(file, kLargestRobotFile));
  for (int i = 1; i < std::ssize(markup.elements()); ++i) {
    const Markup::Element& element = markup.elements()[i];
    if (element.tag != "include") continue;
    require(++count <= kMostIncludes, "its files include each other without end");
    const std::string name = element.attribute("file").value_or("");
    std::error_code error;
    const fs::path found =
        (fs::exists(main_folder / name, error) ? main_folder : file.parent_path()) / name;
    Markup included(with_includes(found, main_folder, count));
    // So are its meshes.
    for (const int asset : included.children(included.children({0}, "asset"), "")) {
      const auto own = included.elements()[asset].attribute("file");
      if (own && found.parent_path() != main_folder &&
          fs::exists(found.parent_path() / *own, error))
        included.set(asset, "file",
                     (found.parent_path() / *own).lexically_relative(main_folder).string());
    }
    markup.replace(i, Markup(included.text()).content(0));
  }
  return markup.text();
}

std::vector<int> compilers_in(const Markup& markup) {
  const bool is_urdf = markup.elements()[0].tag == "robot";
  return markup.children(is_urdf ? markup.children({0}, "mujoco") : std::vector{0}, "compiler");
}

/// The last <compiler> has the last word.
void set_compiler(Markup& markup, const Settings& settings) {
  const std::vector<int> compilers = compilers_in(markup),
                         extensions = markup.children({0}, "mujoco");
  std::string tag = "<compiler";
  for (const auto& [name, value] : settings) {
    if (!compilers.empty()) markup.set(compilers.back(), name, value);
    tag += fmt::format(" {}=\"{}\"", name, Markup::escaped(value));
  }
  if (!compilers.empty() || settings.empty()) return;
  const bool needs_extension = markup.elements()[0].tag == "robot" && extensions.empty();
  markup.insert(extensions.empty() ? 0 : extensions[0],
                needs_extension ? "<mujoco>" + tag + "/></mujoco>" : tag + "/>");
}

/// Points the text's files from one folder at where they are from another. From an empty one, their
/// paths are whole.
Settings redirect(Markup& markup, const fs::path& from, const fs::path& to) {
  const auto moved = [&](const std::string& path) {
    const fs::path whole = (from / path).lexically_normal();
    return (to.empty() || fs::path(path).is_absolute() ? whole : whole.lexically_relative(to))
        .string();
  };
  Settings folders, settings;
  for (const int compiler : compilers_in(markup)) {
    for (const char* name : {"assetdir", "meshdir", "texturedir"}) {
      const auto value = markup.elements()[compiler].attribute(name);
      if (value && *name == 'a') folders["meshdir"] = folders["texturedir"] = *value;
      if (value) folders[name] = *value;
    }
  }
  for (int i = 0; i < std::ssize(markup.elements()) && from != to; ++i) {
    const Markup::Element& element = markup.elements()[i];
    const auto names_file = [](const Markup::Attribute& attribute) {
      return attribute.name.starts_with("file");
    };
    if (std::ranges::none_of(element.attributes, names_file)) continue;
    const std::string folder = element.tag == "texture" ? "texturedir" : "meshdir";
    element.tag == "model" ? markup.set(i, "file", moved(element.attribute("file").value_or("")))
                           : void(settings[folder] = moved(folders[folder]));
  }
  return settings;
}

/// The text as MuJoCo is given it.
std::string for_mujoco(const RobotText& robot, bool keeps_shapes) {
  Markup markup(robot.text);
  Settings settings = redirect(markup, robot.file.parent_path(), {});
  if (robot.is_urdf()) settings["fusestatic"] = "false";
  for (const int link : markup.children({0}, "link")) {
    if (keeps_shapes || markup.children({link}, "inertial").empty()) continue;
    for (const char* tag : {"visual", "collision"}) {
      for (const int shape : markup.children({link}, tag)) markup.replace(shape, "");
    }
  }
  set_compiler(markup, settings);
  return markup.text();
}

}  // namespace

RobotText::RobotText(const fs::path& source) : file(fs::absolute(source).lexically_normal()) {
  read_file(source, kLargestRobotFile);  // Its errors name the file already.
  try {
    int count = 0;
    text = with_includes(file, file.parent_path(), count);
    const std::string root = Markup(text).elements()[0].tag;
    require(root == "mujoco" || root == "robot",
            "its root is <{:.40}>; expected <mujoco> for MJCF, or <robot> for URDF", root);
  } catch (const BadInput& error) {
    refuse("{}: {}", source.string(), error.what());
  }
}

bool RobotText::is_urdf() const { return Markup(text).elements()[0].tag == "robot"; }

std::string RobotText::moved_to(const fs::path& folder) const {
  // URDF is read by many programs, and each finds meshes in its own way.
  if (is_urdf()) return text;
  Markup markup(text);
  set_compiler(markup, redirect(markup, file.parent_path(), folder));
  return markup.text();
}

std::unique_ptr<MujocoFile> RobotText::compile(const MujocoParser& parser) const {
  return parser(TemporaryFile(for_mujoco(*this, false)).path);
}

RobotText RobotText::as_mjcf(const MujocoParser& parser) const {
  RobotText other = *this;
  const auto write = [&](bool keeps_shapes) {
    const TemporaryFile given(for_mujoco(*this, keeps_shapes));
    other.text = parser(given.path)->mjcf();
  };
  try {
    write(true);
  } catch (const BadInput&) {
    write(false);
  }
  return other;
}

}  // namespace flexplore::detail
