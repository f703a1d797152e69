#include "archives/zip.hpp"

#if FLEXPLORE_HAS_LIBZIP

#include <zip.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <stdexcept>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using ZipSource = std::unique_ptr<zip_source_t, decltype(&zip_source_free)>;

ZipSource source_of(std::string_view bytes) {
  ZipSource source(zip_source_buffer_create(bytes.data(), bytes.size(), 0, nullptr),
                   zip_source_free);
  if (!source) throw std::bad_alloc();
  return source;
}

/// For an archive that is changed. libzip 1.7 then frees its bytes, even if they are borrowed.
ZipSource source_with_copy_of(std::string_view bytes) {
  if (bytes.empty()) return source_of({});
  std::unique_ptr<void, decltype(&std::free)> copy(std::malloc(bytes.size()), std::free);
  if (!copy) throw std::bad_alloc();
  std::memcpy(copy.get(), bytes.data(), bytes.size());
  ZipSource source(zip_source_buffer_create(copy.get(), bytes.size(), 1, nullptr), zip_source_free);
  if (!source) throw std::bad_alloc();
  (void)copy.release();
  return source;
}

/// The archive takes a share in the source.
zip_t* open_source(const ZipSource& source, int flags) {
  zip_t* const opened = zip_open_from_source(source.get(), flags, nullptr);
  if (opened != nullptr) zip_source_keep(source.get());
  return opened;
}

}  // namespace

Zip::Zip(zip_t* opened, const std::string& name) : name_(name) {
  require(opened != nullptr, "{} is damaged or cut off", name);
  archive_.reset(opened, zip_discard);
}

Zip Zip::from_file(const std::filesystem::path& file, const std::string& name) {
  return {zip_open(file.c_str(), ZIP_RDONLY, nullptr), name};
}

Zip Zip::from_bytes(std::string_view bytes, const std::string& name) {
  return {open_source(source_of(bytes), ZIP_RDONLY), name};
}

std::vector<std::string> Zip::names() const {
  std::vector<std::string> all(static_cast<std::size_t>(zip_get_num_entries(archive_.get(), 0)));
  for (std::size_t index = 0; index < all.size(); ++index) {
    if (const char* name = zip_get_name(archive_.get(), index, 0)) all[index] = name;
  }
  return all;
}

std::uint64_t Zip::size(std::size_t index) const {
  zip_stat_t status;
  require(zip_stat_index(archive_.get(), index, 0, &status) == 0, "{} is damaged", name_);
  return status.size;
}

std::string Zip::read(std::size_t index, std::size_t count) const {
  const std::unique_ptr<zip_file_t, decltype(&zip_fclose)> member(
      zip_fopen_index(archive_.get(), index, 0), zip_fclose);
  if (!member) refuse("{} cannot be read: {}", name_, zip_strerror(archive_.get()));
  // Memory follows what is really there, not what a header claims.
  constexpr std::size_t kChunk = 1U << 20U;
  std::string bytes;
  for (zip_int64_t got = 1; got > 0 && bytes.size() < count;) {
    const std::size_t kept = bytes.size();
    bytes.resize(kept + std::min(kChunk, count - kept));
    got = zip_fread(member.get(), bytes.data() + kept, bytes.size() - kept);
    if (got < 0) refuse("{} is damaged: {}", name_, zip_file_strerror(member.get()));
    bytes.resize(kept + static_cast<std::size_t>(got));
  }
  return bytes;
}

std::string Zip::with_members(std::string_view bytes,
                              const std::map<std::string, std::string_view>& members) {
  const ZipSource source = source_with_copy_of(bytes);
  std::unique_ptr<zip_t, decltype(&zip_discard)> archive(open_source(source, 0), zip_discard);
  const auto check = [&](bool done) {
    if (done) return;
    throw std::runtime_error(fmt::format("cannot write the archive: {}",
                                         archive ? zip_strerror(archive.get()) : "out of memory"));
  };
  check(archive != nullptr);
  for (const auto& [name, contents] : members) {
    const ZipSource part = source_of(contents);
    const zip_int64_t index =
        zip_file_add(archive.get(), name.c_str(), part.get(), ZIP_FL_OVERWRITE);
    check(index >= 0);
    zip_source_keep(part.get());
    check(zip_set_file_compression(archive.get(), index, ZIP_CM_STORE, 0) == 0);
  }
  check(zip_close(archive.get()) == 0);
  (void)archive.release();

  zip_stat_t status;
  check(zip_source_stat(source.get(), &status) == 0 && zip_source_open(source.get()) == 0);
  std::string result(status.size, '\0');
  check(zip_source_read(source.get(), result.data(), result.size()) == std::ssize(result));
  return result;
}

}  // namespace flexplore::detail

#endif
