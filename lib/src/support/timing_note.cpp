#include "support/timing_note.hpp"

#include <algorithm>
#include <locale>
#include <sstream>

#include "support/names.hpp"
#include "support/option_table.hpp"
#include "support/require.hpp"

namespace flexplore::detail {

constexpr int kNoteVersion = 1;

std::string timing_note(const std::optional<Timing>& timing) {
  if (!timing) return {};
  return fmt::format("version {} integrator {} delay {} dt {}", kNoteVersion,
                     name_of(timing->integrator), timing->delay, timing->dt);
}

std::optional<Timing> read_timing_note(const std::string& note) {
  if (note.empty()) return std::nullopt;
  std::istringstream words(note);
  words.imbue(std::locale::classic());
  const auto read = [&](const char* key, auto& value) {
    std::string word;
    return words >> word >> value && word == key;
  };
  int version = 0;
  require(!read("version", version) || version == kNoteVersion,
          "the model's timing has format version {}, and this flexplore reads version {}", version,
          kNoteVersion);
  std::string name;
  Timing timing;
  const bool whole = version == kNoteVersion && read("integrator", name) &&
                     read("delay", timing.delay) && read("dt", timing.dt) && words.eof();
  const auto* found = std::ranges::find(kIntegratorNames, name);
  require(whole && found != kIntegratorNames.end() && timing.delay >= 0 &&
              timing.delay <= kLongestDelay && timing.dt > 0,
          "the model's record of its integrator and delay is damaged");
  timing.integrator = static_cast<Integrator>(found - kIntegratorNames.begin());
  return timing;
}

}  // namespace flexplore::detail
