#include "data/logs/matlab_check.hpp"

#include "data/logs/formats.hpp"

#if FLEXPLORE_HAS_MATIO

#include <matio.h>
#include <zlib.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <fstream>
#include <new>
#include <span>
#include <vector>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr std::size_t kMatChunk = 1U << 16U;

/// The bytes of one variable, unpacked if they are compressed.
class MatBytes {
 public:
  MatBytes(std::istream& stream, std::uint64_t length, bool compressed)
      : stream_(stream), left_(length), compressed_(compressed) {
    if (inflateInit(&zlib_) != Z_OK) throw std::bad_alloc();
  }
  MatBytes(const MatBytes&) = delete;
  MatBytes& operator=(const MatBytes&) = delete;
  ~MatBytes() { inflateEnd(&zlib_); }

  /// Whether there were enough.
  bool read(std::span<unsigned char> bytes) {
    if (!compressed_) return fetch(bytes) == bytes.size();
    zlib_.next_out = bytes.data();
    zlib_.avail_out = static_cast<uInt>(bytes.size());
    while (zlib_.avail_out > 0 && status_ == Z_OK) {
      if (zlib_.avail_in == 0) {
        zlib_.next_in = packed_.data();
        zlib_.avail_in = static_cast<uInt>(fetch(packed_));
      }
      status_ = inflate(&zlib_, Z_NO_FLUSH);
    }
    return zlib_.avail_out == 0;
  }

  bool skip(std::uint64_t count) {
    for (; count > 0; count -= std::min<std::uint64_t>(count, kMatChunk)) {
      if (!read(std::span(unused_).first(std::min<std::uint64_t>(count, kMatChunk)))) return false;
    }
    return true;
  }

  /// Whether the checksum holds, if there is one.
  bool finish() {
    while (compressed_ && read(unused_)) {
    }
    return !compressed_ || status_ == Z_STREAM_END;
  }

 private:
  std::size_t fetch(std::span<unsigned char> bytes) {
    stream_.read(reinterpret_cast<char*>(bytes.data()),
                 static_cast<std::streamsize>(std::min<std::uint64_t>(bytes.size(), left_)));
    const auto count = static_cast<std::size_t>(stream_.gcount());
    left_ -= count;
    return count;
  }

  std::istream& stream_;
  std::uint64_t left_;
  bool compressed_;
  z_stream zlib_{};
  int status_ = Z_OK;
  std::vector<unsigned char> packed_ = std::vector<unsigned char>(kMatChunk);
  std::vector<unsigned char> unused_ = std::vector<unsigned char>(kMatChunk);
};

/// What the check needs of one element.
struct MatElement {
  std::uint32_t type = 0;
  std::uint64_t length = 0;
  std::uint64_t footprint = 8;  ///< with its tag and its padding
  double product = 1;           ///< of its first words
  std::uint32_t first = 0;
};

/// Walks through the elements of one variable, and holds their lengths against each other.
class MatWalk {
 public:
  MatWalk(MatBytes& bytes, bool little_endian) : bytes_(bytes), little_endian_(little_endian) {}

  bool is_sound() {
    element(UINT64_MAX, 0);
    return sound_ && bytes_.finish();
  }

  std::uint32_t word() {
    std::array<unsigned char, 4> bytes{};
    sound_ = sound_ && bytes_.read(bytes);
    if (little_endian_) std::ranges::reverse(bytes);
    std::uint32_t value = 0;
    for (const unsigned char byte : bytes) value = value << 8U | byte;
    return value;
  }

 private:
  MatElement element(std::uint64_t room, int depth) {
    constexpr std::uint64_t kMostWords = 32;
    const std::uint32_t type = word(), second = word();
    // Up to four bytes share the tag with their length.
    if (type >> 16U != 0) {
      sound_ = sound_ && type >> 16U <= 4 && room >= 8;
      return {type & 0xFFFFU, type >> 16U, 8, static_cast<double>(second), second};
    }
    MatElement result{type, second};
    sound_ = sound_ && 8 + result.length <= room;
    if (!sound_) return result;
    result.footprint = std::min(8 + (result.length + 7) / 8 * 8, room);
    std::uint64_t used = 0;
    if (type == MAT_T_MATRIX) {
      matrix(result.length, depth);
      if (depth == 0) return result;
      used = result.length;
    }
    for (; used + 4 <= std::min(result.length, 4 * kMostWords); used += 4) {
      const std::uint32_t value = word();
      if (used == 0) result.first = value;
      result.product *= value;
    }
    sound_ = sound_ && bytes_.skip(result.footprint - 8 - used);
    return result;
  }

  /// A matrix has flags, sides and a name, and then its numbers, or a matrix for each member.
  void matrix(std::uint64_t length, int depth) {
    constexpr int kDeepest = 64;
    sound_ = sound_ && depth < kDeepest;
    std::array<MatElement, 5> parts{};
    std::size_t count = 0;
    for (std::uint64_t used = 0; sound_ && used < length; ++count) {
      const MatElement part = element(length - used, depth + 1);
      used += part.footprint;
      if (count < parts.size()) parts.at(count) = part;
      // A variable of text is never read, so its length does not matter.
      if (depth == 0 && count == 2 && (parts[0].first & 0xFFU) == MAT_C_CHAR) return;
    }
    if (!sound_ || count == 0) return;
    const auto& [flags, sides, name, fourth, fifth] = parts;
    const std::uint32_t kind = flags.first & 0xFFU;
    const auto members = static_cast<double>(count);
    if (kind >= MAT_C_DOUBLE && kind <= MAT_C_UINT64) {
      const bool numeric = fourth.type >= MAT_T_INT8 && fourth.type <= MAT_T_UINT64;
      const std::size_t size = numeric ? Mat_SizeOf(static_cast<matio_types>(fourth.type)) : 0;
      sound_ = static_cast<double>(fourth.length) == sides.product * static_cast<double>(size) &&
               (size > 0 || sides.product == 0);
    } else if (kind == MAT_C_CELL) {
      sound_ = members - 3 == sides.product;
    } else if (kind == MAT_C_STRUCT) {
      // The fourth part is the room for each field's name, and the fifth holds the names.
      const std::uint64_t fields = fourth.first > 0 ? fifth.length / fourth.first : 0;
      sound_ = members - 5 == sides.product * static_cast<double>(fields);
    } else if (kind == MAT_C_FUNCTION) {
      sound_ = members - 3 >= sides.product;
    }
    sound_ = sound_ && flags.type == MAT_T_UINT32 && flags.length == 8;
  }

  MatBytes& bytes_;
  bool little_endian_;
  bool sound_ = true;
};

}  // namespace

void require_sound_matlab(const std::filesystem::path& file, const std::string& name) {
  constexpr std::uintmax_t kHeaderBytes = 128, kTagBytes = 8;
  std::ifstream stream(file, std::ios::binary);
  const bool little_endian = stream.seekg(kHeaderBytes - 2).get() == 'I';
  const std::uintmax_t size = std::filesystem::file_size(file);
  for (std::uintmax_t at = kHeaderBytes; at + kTagBytes <= size;) {
    MatBytes tag(stream.seekg(static_cast<std::streamoff>(at)), kTagBytes, false);
    MatWalk words(tag, little_endian);
    const bool compressed = words.word() == MAT_T_COMPRESSED;
    const std::uintmax_t end = at + kTagBytes + words.word();
    require(end <= size, "{}: this MATLAB file is cut off", name);
    const std::uintmax_t begin = compressed ? at + kTagBytes : at;
    MatBytes bytes(stream.seekg(static_cast<std::streamoff>(begin)), end - begin, compressed);
    require(MatWalk(bytes, little_endian).is_sound(),
            "{}: this MATLAB file is damaged, in the variable at byte {}", name, at);
    at = end;
  }
}

}  // namespace flexplore::detail

#endif
