// Gives a model file to its importer, by its contents and not by its name.

#include "torch/model_file.hpp"

#include "support/files.hpp"
#include "support/require.hpp"
#include "support/robot_file.hpp"
#include "torch/network.hpp"

namespace flexplore::detail {
namespace {

constexpr std::uintmax_t kLargestModelFile = std::uintmax_t{2} << 30U;

/// A zip archive spells out the names of its members.
bool is_exported_program(std::string_view bytes) {
  const auto has = [&](std::string_view name) { return bytes.find(name) != std::string::npos; };
  return bytes.starts_with("PK") && !(has("/constants.pkl") && has("/code/")) &&
         (has("archive_format") || has("/data/weights/") || has("models/model.json") ||
          has("serialized_exported_program"));
}

}  // namespace
}  // namespace flexplore::detail

flexplore::Model::Model(const std::filesystem::path& file, const ModelOptions& options) {
  detail::require(!detail::is_robot_file(file),
                  "{}: it is XML; a robot file is opened by load_robot, in flexplore/robot.hpp",
                  file.string());
  detail::checked(options);
  std::string bytes = detail::read_file(file, detail::kLargestModelFile);
  try {
    const detail::OwnMode mode(true);
    state_ = detail::is_exported_program(bytes) ? detail::load_exported(std::move(bytes), options)
                                                : detail::load_script(bytes, options);
  } catch (const BadInput& error) {
    detail::refuse("{}: {}", file.string(), error.what());
  }
}
