#include "explorer/stream.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstring>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

static_assert(std::endian::native == std::endian::little, "checkpoints are little-endian");

constexpr std::string_view kMagic = "FLEXCKPT";

constexpr std::array<std::uint32_t, 256> kCrcTable = [] {
  std::array<std::uint32_t, 256> table{};
  for (std::uint32_t byte = 0; byte < table.size(); ++byte) {
    table[byte] = byte;
    for (int bit = 0; bit < 8; ++bit) {
      table[byte] = (table[byte] >> 1U) ^ ((table[byte] & 1U) != 0 ? 0xedb88320U : 0);
    }
  }
  return table;
}();

}  // namespace

std::uint32_t crc32(std::string_view bytes) {
  std::uint32_t crc = ~0U;
  for (const char byte : bytes) {
    crc = kCrcTable[(crc ^ static_cast<unsigned char>(byte)) & 0xffU] ^ (crc >> 8U);
  }
  return ~crc;
}

Stream::Stream() : reading_(false), written_(kMagic) { transfer(&version_, sizeof version_); }

Stream Stream::unchecked() {
  Stream stream;
  stream.checked_ = false;
  return stream;
}

void Stream::rewind() {
  reading_ = true;
  unread_ = std::string_view(written_).substr(kMagic.size() + sizeof version_);
}

Stream::Stream(std::string_view bytes) : reading_(true) {
  require(!bytes.empty(), "the checkpoint is empty");
  require(bytes.starts_with(kMagic), "this is not a flexplore checkpoint");
  require(bytes.size() >= kMagic.size() + 8, "the checkpoint is damaged: it is cut off");
  std::uint32_t stored = 0;
  std::memcpy(&stored, bytes.data() + bytes.size() - sizeof stored, sizeof stored);
  bytes.remove_suffix(sizeof stored);
  require(crc32(bytes) == stored, "the checkpoint is damaged: its checksum does not match");
  unread_ = bytes.substr(kMagic.size());
  transfer(&version_, sizeof version_);
  require(version_ >= 1 && version_ <= kVersion,
          "the checkpoint has format version {}, and this flexplore reads versions 1 to {}",
          version_, kVersion);
}

void Stream::transfer(void* data, std::size_t size) {
  if (size == 0) return;
  if (!reading_) {
    written_.append(static_cast<const char*>(data), size);
    return;
  }
  require(size <= unread_.size(), "the checkpoint ends too early");
  std::memcpy(data, unread_.data(), size);
  unread_.remove_prefix(size);
}

void Stream::numbers(MatrixOut values) {
  auto size = static_cast<std::uint64_t>(values.size());
  bits(size);
  require(size == static_cast<std::uint64_t>(values.size()),
          "the checkpoint has {} values where {} are expected; it comes from other options", size,
          values.size());
  for (Eigen::Index j = 0; j < values.cols(); ++j) {
    transfer(values.col(j).data(), values.rows() * sizeof(double));
  }
  require(!checked_ || values.allFinite(), "the checkpoint has a value that is not finite");
}

void Stream::number(double& value) {
  transfer(&value, sizeof value);
  require(!checked_ || std::isfinite(value), "the checkpoint has a value that is not finite");
}

void Stream::integer(int& value, int lowest, int highest) {
  std::int32_t stored = value;
  transfer(&stored, sizeof stored);
  require(!checked_ || (stored >= lowest && stored <= highest),
          "the checkpoint has {} where {} to {} is expected; it comes from other options", stored,
          lowest, highest);
  value = stored;
}

std::string Stream::text(const std::string& value) {
  int size = static_cast<int>(value.size());
  integer(size, 0, 1000);
  std::string stored = value;
  stored.resize(size);
  transfer(stored.data(), stored.size());
  return stored;
}

void Stream::optional(const std::string& shape, const std::function<void()>& list) {
  const bool same = text(shape) == shape;
  std::uint64_t size = 0;
  bits(size);
  const std::size_t start = written_.size(), left = unread_.size();
  if (same && !shape.empty()) list();
  if (!reading_) {
    size = written_.size() - start;
    std::memcpy(written_.data() + start - sizeof size, &size, sizeof size);
    return;
  }
  require(same ? size == left - unread_.size() : size <= left,
          "the checkpoint has a part of the wrong size");
  if (!same) unread_.remove_prefix(size);
}

void Stream::expect(std::string_view what, const std::string& value) {
  std::string stored = text(value);
  if (stored == value) return;
  std::ranges::replace_if(stored, [](char c) { return c < ' ' || c > '~'; }, '?');
  refuse("the checkpoint comes from another {}: {}, not {}", what, stored, value);
}

std::string Stream::finish() {
  if (reading_) {
    require(unread_.empty(),
            "the checkpoint holds more than expected; it comes from other options");
  } else {
    std::uint32_t crc = crc32(written_);
    transfer(&crc, sizeof crc);
  }
  return std::move(written_);
}

}  // namespace flexplore::detail
