#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <string_view>

namespace flexplore::detail {

/// Throws BadInput if the file cannot be read or is larger than `limit` bytes.
std::string read_file(const std::filesystem::path& file, std::uintmax_t limit);

/// Where writing to the file would write: the end of its chain of links, which need not exist.
/// That is still a link only if the chain is a loop.
std::filesystem::path link_target(std::filesystem::path file);

/// Waits until the file's name is on the disk, where the file system allows that.
void sync_folder_of(const std::filesystem::path& file);

/// Replaces the file, or leaves it as it was and throws std::system_error.
void write_atomically(const std::filesystem::path& file, std::string_view bytes);

/// Throws BadInput if write_atomically could not create this file. Leaves nothing behind.
void require_writable(const std::filesystem::path& file);

}  // namespace flexplore::detail
