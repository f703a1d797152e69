#include <fmt/format.h>

#include <algorithm>
#include <filesystem>
#include <utility>

#include "cli/command.hpp"
#include "cli/explain.hpp"
#include "cli/explorer_flags.hpp"
#include "cli/notes.hpp"
#include "experiment/comparison.hpp"
#include "experiment/plant_flags.hpp"
#include "registry/registry.hpp"
#include "support/files.hpp"
#include "support/require.hpp"
#include "sweep/journal.hpp"
#include "sweep/sweep.hpp"

namespace flexplore::cli {
namespace {

using experiment::Contender;

class Bench : public Command {
 public:
  [[nodiscard]] Help help() const override {
    return {"bench", "Compare policies and learners over many seeds",
            "  flexplore bench cartpole --seeds 50\n"
            "  flexplore bench arm quadrotor --policies lookahead,held-random --learners "
            "adam,gauss-newton --out out/bench\n"
            "  flexplore bench zoo --policies flex,prbs,by-hand --seeds 10\n"
            "  flexplore bench chain-2 chain-20 --policies flex,random --json\n"
            "  mpirun -n 2 flexplore bench cartpole --seeds 1000 --out out/cartpole"};
  }

  std::vector<Flag> flags() override {
    std::vector<Flag> all{
        {"SYSTEM", &systems_,
         "One or more of " + systems::system_names() +
             "; zoo is all from furnace to synchronous-motor",
         true},
        {"--steps", &steps_, "How many samples to take (default: each system's own number)"},
        experiment::plant_delay_flag(plant_delay_)};
    for (const Flag& flag : sweep_.flags()) all.push_back(flag);
    return all;
  }

  void run() override {
    sweep::join_ranks();
    sweep_.validate();
    settings_ = sweep_.settings();
    if (plant_delay_ != 0) settings_ += fmt::format(" --plant-delay {}", plant_delay_);
    for (const std::string& system : listed_systems()) plan(system);
    auto outcomes = sweep::run_trials(trials_, sweep_);
    if (!outcomes) return;
    for (std::size_t i = 0; i < outcomes->size(); ++i) {
      contenders_[i / sweep_.seeds].outcomes.push_back(std::move((*outcomes)[i]));
    }

    std::vector<report::Record> rows(contenders_.size());
    std::ranges::transform(contenders_, rows.begin(), experiment::summary_record);
    const std::string json = report::to_json({{"first_seed", sweep_.explorer.seed()}}, rows);
    if (!sweep_.out.empty()) save(rows, json);
    fmt::print("{}", sweep_.json ? json : experiment::summary_table(contenders_).text());
  }

 private:
  /// Built-in names may also be joined by commas, as the policies are.
  [[nodiscard]] std::vector<std::string> listed_systems() const {
    std::vector<std::string> all;
    for (const std::string& word : systems_) {
      std::vector<std::string> names{word};
      if (!systems::is_mjcf_file(word)) assign({"--systems", &names, ""}, {word});
      if (const auto zoo = std::ranges::find(names, "zoo"); zoo != names.end()) {
        const std::vector<std::string> plants = systems::zoo_names();
        names.insert(names.erase(zoo), plants.begin(), plants.end());
      }
      for (const std::string& name : names) {
        detail::require(std::ranges::count(all, name) == 0, "{} is listed twice", name);
        all.push_back(name);
      }
    }
    return all;
  }

  /// Adds a system's contenders and their trials. What cannot work is refused now, not hours later.
  void plan(const std::string& name) {
    const auto system = systems::make_system(name, sweep_.explorer.seed(), plant_delay_);
    const systems::Description& about = system->description();
    const Model model = system->make_model(parse_engine(sweep_.explorer.engine));
    const std::string source = sweep::digest(system->fingerprint());
    sweep_.explorer.resonance = about.period;
    bool explained = !sweep::is_leader();
    std::vector<std::string> policies = sweep_.policies;
    const bool by_hand = std::erase(policies, experiment::kByHand) > 0;
    for (const Options& options :
         sweep_.explorer.apply_to_each(about.options, policies, sweep_.learners)) {
      systems::require_suitable(about, options);
      contenders_.push_back({about, options, experiment::steps_of(*system, steps_)});
      const std::string title =
          fmt::format("{}, {} with {}", name, name_of(options.policy), name_of(options.learner));
      try {
        const Explorer explorer(model, options);
        if (!std::exchange(explained, true)) explain(explorer);
      } catch (const BadInput& refusal) {
        detail::refuse("{}: {}", title, refusal.what());
      }
      for (int i = 0; i < sweep_.seeds; ++i) add_trial(name, source, title, i);
    }
    if (by_hand) plan_by_hand(name, *system);
  }

  void plan_by_hand(const std::string& name, const systems::System& system) {
    const systems::Description& about = system.description();
    detail::require(about.has_by_hand, "{}: only the plants of the zoo have the baseline {}", name,
                    experiment::kByHand);
    const int steps = experiment::steps_of(system, steps_);
    contenders_.push_back(
        {.about = about, .options = about.options, .steps = steps, .by_hand = true});
    const std::uint64_t first = contenders_.back().options.seed = sweep_.explorer.seed();
    for (std::uint64_t seed = first; seed - first < static_cast<std::uint64_t>(sweep_.seeds);
         ++seed) {
      trials_.push_back({fmt::format("bench {} by hand steps {} seed {}", name, steps, seed), [=] {
                           const auto plant = systems::make_system(name, seed, 0);
                           return experiment::pack_error(plant->error_by_hand(steps), steps);
                         }});
    }
  }

  void add_trial(const std::string& name, const std::string& source, const std::string& title,
                 int number) {
    const std::size_t row = contenders_.size() - 1;
    const std::uint64_t seed = sweep_.explorer.seed() + number;
    const bool with_trajectory = number == 0 && !sweep_.out.empty();
    const auto run = [=, this] {
      Options options = contenders_[row].options;
      options.seed = seed;
      const auto system = systems::make_system(name, seed, plant_delay_);
      detail::require(sweep::digest(system->fingerprint()) == source,
                      "{}: it, or a file that it includes, changed during the sweep", name);
      Explorer explorer(system->make_model(parse_engine(sweep_.explorer.engine)), options);
      const auto recording = experiment::explore(*system, explorer,
                                                 {.name = name,
                                                  .steps = contenders_[row].steps,
                                                  .limits = options.limits,
                                                  .keep_history = !sweep_.out.empty(),
                                                  .clock = measure::thread_seconds});
      return experiment::pack(system->description(), recording, with_trajectory);
    };
    trials_.push_back({fmt::format("bench {} {} steps {} seed {} trajectory {}{}", source, title,
                                   contenders_[row].steps, seed, with_trajectory, settings_),
                       run});
  }

  void save(const std::vector<report::Record>& rows, const std::string& json) const {
    std::vector<report::Record> seeds;
    for (const Contender& contender : contenders_) {
      for (report::Record& record : seed_records(contender)) seeds.push_back(std::move(record));
    }
    const std::filesystem::path folder = sweep_.out;
    detail::write_atomically(folder / "results.json", json);
    detail::write_atomically(folder / "results.csv", report::to_csv(rows));
    detail::write_atomically(folder / "seeds.csv", report::to_csv(seeds));
    comparison_page(contenders_, settings_).save(folder / "report.html");
    note(fmt::format("wrote report.html, results.json, results.csv and seeds.csv in {}",
                     sweep_.out));
  }

  std::vector<std::string> systems_;
  std::optional<int> steps_;
  double plant_delay_ = 0;
  sweep::SweepFlags sweep_{.policies = {"flex", "random", "held-random"}};
  std::string settings_;
  std::vector<Contender> contenders_;
  std::vector<sweep::Trial> trials_;
};

const bool kBenchRegistered = register_command(std::make_unique<Bench>());

}  // namespace
}  // namespace flexplore::cli
