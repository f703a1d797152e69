#include "sweep/journal.hpp"

#include <link.h>

#include <cerrno>
#include <cstdlib>
#include <sstream>
#include <string_view>
#include <system_error>
#include <utility>

#include "support/files.hpp"
#include "support/require.hpp"

namespace flexplore::sweep {
namespace {

constexpr std::string_view kHeader = "flexplore trials, version 1\n";
constexpr std::uintmax_t kLargestJournal = std::uintmax_t{1} << 32U;

/// The linker's notes of this program and of our library. They hold the build IDs, so that a
/// changed algorithm never passes off old results as its own.
const std::string& build_identity() {
  static const std::string identity = [] {
    std::string notes;
    const auto collect = [](dl_phdr_info* object, std::size_t /*size*/, void* target) {
      const std::string_view name = object->dlpi_name;
      if (!name.empty() && name.find("libflexplore") == std::string_view::npos) return 0;
      for (int i = 0; i < object->dlpi_phnum; ++i) {
        const auto& segment = object->dlpi_phdr[i];
        if (segment.p_type != PT_NOTE) continue;
        // NOLINTNEXTLINE(performance-no-int-to-ptr): the loader gives addresses as integers
        const auto* bytes = reinterpret_cast<const char*>(object->dlpi_addr + segment.p_vaddr);
        static_cast<std::string*>(target)->append(bytes, segment.p_memsz);
      }
      return 0;
    };
    dl_iterate_phdr(collect, &notes);
    return notes;
  }();
  return identity;
}

std::string label(const std::string& key) { return digest(build_identity() + key); }

}  // namespace

std::string digest(std::string_view bytes) {
  std::uint64_t hash = 0xcbf29ce484222325U;  // FNV-1a
  for (const char byte : bytes) hash = (hash ^ static_cast<unsigned char>(byte)) * 0x100000001b3U;
  return fmt::format("{:016x}", hash);
}

Journal::Journal(std::filesystem::path file) : file_(std::move(file)) {
  if (!std::filesystem::exists(file_)) detail::write_atomically(file_, kHeader);
  read();
}

void Journal::read() {
  const std::string text = detail::read_file(file_, kLargestJournal);
  detail::require(text.starts_with(kHeader),
                  "{}: this is not a file of trials from this version of flexplore; move it away, "
                  "or choose another --out",
                  file_.string());
  std::istringstream lines(text.substr(kHeader.size()));
  for (std::string checksum, line; lines >> checksum && std::getline(lines, line);) {
    if (checksum != digest(line)) continue;
    std::istringstream words(line);
    std::string name;
    words >> name;
    Outcome outcome;
    for (std::string word; words >> word;) outcome.push_back(std::strtod(word.c_str(), nullptr));
    kept_.emplace(name, outcome);
  }
  stream_.open(file_, std::ios::app);
  append(text.ends_with('\n') ? "" : "\n");  // ends a line that a kill cut short
}

std::optional<Outcome> Journal::find(const std::string& key) const {
  const auto found = kept_.find(label(key));
  return found == kept_.end() ? std::nullopt : std::optional(found->second);
}

void Journal::keep(const std::string& key, const Outcome& outcome) {
  std::string line = " " + label(key);
  for (const double value : outcome) line += fmt::format(" {}", value);
  append(digest(line) + line + '\n');
}

void Journal::append(const std::string& text) {
  if (!(stream_ << text << std::flush)) {
    throw std::system_error(errno, std::generic_category(), file_.string() + ": cannot write");
  }
}

}  // namespace flexplore::sweep
