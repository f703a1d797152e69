#pragma once

#include <cstdint>
#include <filesystem>
#include <map>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

struct zip;

namespace flexplore::detail {

/// A zip archive, through libzip. It is defined only if that was found. Copies share the archive.
/// Errors are BadInput, and begin with `name`.
class Zip {
 public:
  static Zip from_file(const std::filesystem::path& file, const std::string& name);
  /// The bytes must outlive the archive.
  static Zip from_bytes(std::string_view bytes, const std::string& name);

  /// The members, in the order of their indices.
  [[nodiscard]] std::vector<std::string> names() const;
  /// The size that the archive claims for a member.
  [[nodiscard]] std::uint64_t size(std::size_t index) const;
  /// At most the first `count` bytes. The checksum is compared if the member ends before that.
  [[nodiscard]] std::string read(std::size_t index, std::size_t count) const;

  /// The archive in `bytes`, with these members added or replaced, uncompressed.
  static std::string with_members(std::string_view bytes,
                                  const std::map<std::string, std::string_view>& members);

 private:
  Zip(::zip* opened, const std::string& name);

  std::shared_ptr<::zip> archive_;
  std::string name_;
};

}  // namespace flexplore::detail
