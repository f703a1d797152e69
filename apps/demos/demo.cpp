#include "demos/demo.hpp"

#include <fmt/format.h>

#include <filesystem>
#include <vector>

#include "cli/program.hpp"
#include "experiment/pictures.hpp"
#include "support/names.hpp"
#include "support/require.hpp"

namespace demo {
namespace {

using namespace flexplore;

void compare(const Demo& demo, const std::filesystem::path& folder) {
  report::prepare_folder(folder);
  std::vector<experiment::Recording> runs;
  const auto add_run = [&](const std::string& name, const auto& explore) {
    const auto system = demo.make_system(0);
    const Model model = demo.make_model();
    Rig rig(*system);
    Recorder recorder(*system, model, {.name = name, .steps = system->description().steps});
    explore(model, rig, recorder);
    runs.push_back(recorder.finish());
    if (runs.size() == 1) model.save(folder / "learned.pt");
  };
  for (const PolicyChoice& policy : std::vector<PolicyChoice>{policy::Flex{}, policy::Random{}}) {
    add_run(flexplore::detail::name_of(policy),
            [&](const Model& model, Rig& rig, Recorder& recorder) {
              demo.explore(model, policy, rig, recorder);
            });
  }
  if (demo.hover) add_run("hovering", demo.hover);
  experiment::save_runs(folder, *demo.make_system(0), runs);
  fmt::print("{}\nWrote report.html, trajectory.csv and learned.pt in {}\n",
             experiment::summary(runs).text(), folder.string());
  if (!demo.hover) return;
  const auto& plane = runs.back().states;
  fmt::print(
      "Hovering, no state went beyond {:.1f}, against {:.0f} in free flight. The score covers "
      "speeds that a hover never has.\n",
      plane.cwiseAbs().maxCoeff(), runs.front().states.cwiseAbs().maxCoeff());
}

}  // namespace

int run(int count, char** arguments, const Demo& demo) {
  return cli::run_program([&] {
    const std::vector<std::string> words(arguments + 1, arguments + count);
    const std::string name = demo.make_system(0)->description().name;
    const std::string usage = fmt::format(
        "Usage: flexplore-{0} [--out FOLDER]\n"
        "Explores the {0} with FLEX and with random inputs. The default folder is out/{0}.",
        name);
    if (words.size() == 1 && (words[0] == "--help" || words[0] == "-h")) {
      fmt::print("{}\n", usage);
      return;
    }
    flexplore::detail::require(
        words.empty() || (words.size() == 2 && words[0] == "--out" && !words[1].empty()),
        "unexpected arguments\n{}", usage);
    compare(demo, words.empty() ? "out/" + name : words[1]);
  });
}

}  // namespace demo
