#include "cli/model_flag.hpp"

#include "cli/progress.hpp"

namespace flexplore::cli {
namespace {

Model open_model(const std::string& name, const ModelOptions& options) {
  // A file of that name was a model before the built-in one was.
  if (name == "network" && !std::filesystem::is_regular_file(name)) return Model::network(options);
  return {std::filesystem::path(name), options};
}

}  // namespace

std::vector<Flag> ModelFlag::before(std::vector<Flag> others, const std::string& help) {
  others.insert(others.begin(), {"--model", &name_, help, true});
  return others;
}

Materials ModelFlag::materials() const {
  return {
      .open = [name = name_](const ModelOptions& options) { return open_model(name, options); },
      .model_file = name_,
      .progress = [line = ProgressLine()](const std::string& text) mutable { line.show(text); }};
}

}  // namespace flexplore::cli
