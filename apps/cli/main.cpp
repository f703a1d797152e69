#include <CLI/CLI.hpp>
#include <algorithm>
#include <string>
#include <variant>
#include <vector>

#include "cli/command.hpp"
#include "cli/program.hpp"
#include "flexplore/types.hpp"

namespace flexplore::cli {
namespace {

constexpr const char* kExamples = R"(Examples:
  flexplore run cartpole --out out/cartpole
  flexplore bench cartpole --policies flex,random,held-random --seeds 20
  flexplore check model.pt --states 4 --inputs 1
  flexplore serve --model model.pt --states 4 --inputs 1 --dt 0.02 --gamma 10 --save learned.pt

Each command has its own --help. Exit status: 0 done, 2 bad usage or input, 1 other failure.)";

template <class... Targets>
bool holds(const Flag& flag) {
  return (std::holds_alternative<Targets*>(flag.target) || ...);
}

void add_flag(CLI::App& parser, const Flag& flag) {
  if (holds<bool>(flag)) {
    parser.add_flag(flag.name, *std::get<bool*>(flag.target), flag.help);
    return;
  }
  CLI::Option* const option = parser.add_option(
      flag.name,
      [flag](const std::vector<std::string>& words) {
        assign(flag, words);
        return true;
      },
      flag.help);
  option->required(flag.required);
  const bool list =
      holds<std::vector<int>, std::vector<double>, std::vector<std::string>, std::vector<Bound>>(
          flag);
  if (!flag.name.starts_with('-')) {
    if (list) option->expected(1, -1)->allow_extra_args();
    return;
  }
  const bool whole = holds<int, std::uint64_t, std::optional<int>>(flag);
  const bool real = holds<double, std::optional<double>>(flag);
  const char* const other = holds<std::optional<Delay>>(flag) ? "X|auto" : "TEXT";
  option->type_name(list ? "A,B" : whole ? "N" : real ? "X" : other);
  if (list) option->take_all();
  if (const std::string value = value_of(flag); !flag.required && value != "0") {
    option->default_str(value);
  }
}

void dispatch(int count, char** arguments) {
  CLI::App program("Learn a machine's dynamics from few samples.", "flexplore");
  program.set_version_flag("--version", "flexplore " FLEXPLORE_VERSION);
  program.footer(kExamples)->require_subcommand(0, 1);
  program.get_formatter()->column_width(28);
  std::ranges::sort(commands(), {}, [](const auto& command) { return command->help().name; });
  for (const auto& command : commands()) {
    const Command::Help help = command->help();
    CLI::App* const parser = program.add_subcommand(help.name, help.summary);
    parser->footer((help.examples.starts_with("Example") ? "" : "Examples:\n") + help.examples);
    for (const Flag& flag : command->flags()) add_flag(*parser, flag);
  }
  try {
    program.parse(count, arguments);
  } catch (const CLI::Success& request) {
    program.exit(request);
    return;
  } catch (const CLI::ParseError& error) {
    throw BadInput(std::string(error.what()) + "; see --help");
  }
  for (const auto& command : commands()) {
    if (program.got_subcommand(command->help().name)) {
      command->run();
      return;
    }
  }
  throw BadInput("name a command\n\n" + program.help());
}

}  // namespace
}  // namespace flexplore::cli

int main(int count, char** arguments) {
  return flexplore::cli::run_program([&] { flexplore::cli::dispatch(count, arguments); });
}
