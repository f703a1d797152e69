#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>

namespace flexplore::detail {

/// Throws BadInput if the file cannot be read or is larger than `limit` bytes.
std::string read_file(const std::filesystem::path& file, std::uintmax_t limit);

/// Replaces the file, or leaves it as it was and throws std::system_error.
void write_atomically(const std::filesystem::path& file, std::string_view bytes);

/// Throws BadInput if write_atomically could not create this file. Leaves nothing behind.
void require_writable(const std::filesystem::path& file);

}  // namespace flexplore::detail
