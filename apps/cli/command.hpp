#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "flexplore/estimate.hpp"
#include "flexplore/timing.hpp"

namespace flexplore::cli {

/// One flag ("--steps") or positional argument ("SYSTEM") and where its value goes. A bool is a
/// switch. A list is given with commas, or as several words if it is positional.
struct Flag {
  using Target =
      std::variant<bool*, int*, double*, std::string*, std::optional<int>*, std::optional<double>*,
                   std::uint64_t*, std::vector<int>*, std::vector<double>*,
                   std::vector<std::string>*, std::optional<Integrator>*, std::optional<Delay>*,
                   InputHold*, std::vector<Bound>*>;

  std::string name;  ///< or several, joined by commas
  Target target;
  std::string help;
  bool required = false;
};

std::string first_name(const Flag& flag);
/// What messages call the flag: in Python, a keyword.
std::string spelled(const Flag& flag);
/// Writes the words that were given for a flag to its target. Throws BadInput for a bad number.
void assign(const Flag& flag, const std::vector<std::string>& words);
/// The target's value as it would be typed, or nothing if it is unset.
std::string value_of(const Flag& flag);

/// One subcommand of the program. Only main.cpp sees the parser, which is slow to compile.
class Command {
 public:
  struct Help {
    std::string name;
    std::string summary;
    std::string examples;
  };

  virtual ~Command() = default;

  [[nodiscard]] virtual Help help() const = 0;
  virtual std::vector<Flag> flags() = 0;
  /// BadInput ends the program with status 2, and any other exception with status 1.
  virtual void run() = 0;
};

/// The program's commands. Each command's file adds its own:
///
///     const bool kRunRegistered = register_command(std::make_unique<Run>());
std::vector<std::unique_ptr<Command>>& commands();
bool register_command(std::unique_ptr<Command> command);

}  // namespace flexplore::cli
