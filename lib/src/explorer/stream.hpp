#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>

#include "flexplore/extend.hpp"

namespace flexplore::detail {

/// The bytes of a checkpoint: "FLEXCKPT", the format version (32 bits), the fields in order, and
/// the CRC-32 of all that. Numbers are little-endian, and an array starts with its size.
class Stream final : public Archive {
 public:
  static constexpr std::uint32_t kVersion = 3;

  /// For writing.
  Stream();
  /// For a copy in memory, which may hold anything.
  static Stream unchecked();
  /// Reads from the start what has been written.
  void rewind();
  /// For reading. Throws BadInput unless the bytes are an undamaged checkpoint.
  explicit Stream(std::string_view bytes);

  [[nodiscard]] bool reading() const { return reading_; }
  [[nodiscard]] int version() const override { return static_cast<int>(version_); }

  void numbers(MatrixOut values) override;
  void number(double& value) override;
  void integer(int& value, int lowest, int highest) override;
  void bits(std::uint64_t& value) { transfer(&value, sizeof value); }
  /// Writes a fact. When reading, throws BadInput if the checkpoint states another.
  void expect(std::string_view what, const std::string& value);
  /// Lists a part of this shape, or none if that is empty. A reader skips a part of another shape.
  void optional(const std::string& shape, const std::function<void()>& list);

  /// When writing, returns the checkpoint. When reading, checks that nothing is left over.
  std::string finish();

 private:
  void transfer(void* data, std::size_t size);
  /// Writes the value, and returns what the checkpoint has there.
  std::string text(const std::string& value);

  bool reading_;
  bool checked_ = true;
  std::uint32_t version_ = kVersion;
  std::string written_;
  std::string_view unread_;
};

std::uint32_t crc32(std::string_view bytes);

}  // namespace flexplore::detail
