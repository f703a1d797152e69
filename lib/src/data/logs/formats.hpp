#pragma once

#include <cstdint>
#include <string>
#include <string_view>

// formats.cmake sets these where it finds the libraries.
#ifndef FLEXPLORE_HAS_MATIO
#define FLEXPLORE_HAS_MATIO 0
#endif
#ifndef FLEXPLORE_HAS_LIBZIP
#define FLEXPLORE_HAS_LIBZIP 0
#endif

namespace flexplore::detail {

enum class Format : std::uint8_t { text, matlab, npz, npy };

/// How many of a file's first bytes tell its format.
constexpr std::size_t kSignatureBytes = 512;

/// Throws BadInput, with what the file is and how to convert it, if this build cannot read it.
Format recognize(std::string_view start, const std::string& name);

/// Whether the library that the format needs was there at build time.
bool is_built_in(Format format);

}  // namespace flexplore::detail
