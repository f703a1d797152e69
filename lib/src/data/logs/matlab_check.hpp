#pragma once

#include <filesystem>
#include <string>

namespace flexplore::detail {

/// Throws BadInput if a MATLAB file of versions 5 to 7 is cut off, fails a checksum, or has a
/// variable whose content does not fit its size. matio would read wrong numbers from all of these,
/// and report nothing. It needs zlib.
void require_sound_matlab(const std::filesystem::path& file, const std::string& name);

}  // namespace flexplore::detail
