#pragma once

// Messages name the option that would mend a fault, and each front end spells options its own way.

#include <cstdint>
#include <string>
#include <string_view>

namespace flexplore::detail {

enum class FrontEnd : std::uint8_t { library, command, python };

/// A program of ours says once, at its start, which it is. A user's program is the library's. The
/// Python module holds a hidden copy of this code, so it shares nothing with a libflexplore.so in
/// the same process.
void speak_as(FrontEnd front_end);
FrontEnd front_end();

/// The option with this name in the table, and optionally a value as a flag would take it. For
/// ("delay", "auto") that is `delay = kAutoDelay`, --delay auto, or `delay="auto"`.
std::string option(std::string_view name, std::string_view value = {});

/// What stands between two options that are to be given together.
std::string_view option_separator();

}  // namespace flexplore::detail
