#include "support/files.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <fstream>
#include <system_error>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

namespace fs = std::filesystem;

[[noreturn]] void fail_writing(const fs::path& file) {
  const int cause = errno;
  throw std::system_error(cause, std::generic_category(), file.string() + ": cannot write");
}

/// A new file beside its destination, removed unless it is committed.
class Draft {
 public:
  explicit Draft(const fs::path& file) : file_(file), target_(link_target(file)) {
    static std::atomic<int> serial = 0;
    std::error_code ignored;
    if (fs::is_symlink(target_, ignored)) {
      errno = ELOOP;
      fail_writing(file_);
    }
    if (fs::exists(target_, ignored) && !fs::is_regular_file(target_, ignored)) {
      errno = fs::is_directory(target_, ignored) ? EISDIR : EINVAL;
      fail_writing(file_);
    }
    path_ = fmt::format("{}.{}-{}.tmp", target_.string(), getpid(), serial++);
    descriptor_ = open(path_.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC | O_NOFOLLOW, 0666);
    if (descriptor_ < 0) fail_writing(file_);
    struct stat old = {};
    if (stat(target_.c_str(), &old) == 0) fchmod(descriptor_, old.st_mode & 0777U);
  }
  Draft(const Draft&) = delete;
  Draft& operator=(const Draft&) = delete;
  ~Draft() {
    close(descriptor_);
    unlink(path_.c_str());
  }

  void append(std::string_view bytes) {
    while (!bytes.empty()) {
      const ssize_t written = write(descriptor_, bytes.data(), bytes.size());
      if (written < 0 && errno != EINTR) fail_writing(file_);
      if (written > 0) bytes.remove_prefix(static_cast<std::size_t>(written));
    }
  }

  void commit() {
    if (fsync(descriptor_) != 0 || rename(path_.c_str(), target_.c_str()) != 0) fail_writing(file_);
    sync_folder_of(target_);
  }

 private:
  fs::path file_, target_;
  std::string path_;
  int descriptor_ = -1;
};

}  // namespace

std::string read_file(const fs::path& file, std::uintmax_t limit) {
  std::error_code error;
  const std::uintmax_t size = fs::file_size(file, error);
  require(!error, "{}: cannot read: {}", file.string(), error.message());
  require(size <= limit, "{}: the file has {} bytes; the limit is {}", file.string(), size, limit);
  std::ifstream stream(file, std::ios::binary);
  std::string bytes(size, '\0');
  if (!stream.read(bytes.data(), static_cast<std::streamsize>(size))) {
    refuse("{}: cannot read: {}", file.string(), std::generic_category().message(errno));
  }
  return bytes;
}

fs::path link_target(fs::path file) {
  constexpr int kLongestChain = 40;  // as in Linux
  for (int i = 0; i < kLongestChain; ++i) {
    std::error_code no_link;
    const fs::path target = fs::read_symlink(file, no_link);
    if (no_link) break;
    file = file.parent_path() / target;
  }
  return file;
}

void sync_folder_of(const fs::path& file) {
  const fs::path target = link_target(file);
  const fs::path folder = target.has_parent_path() ? target.parent_path() : ".";
  if (const int directory = open(folder.c_str(), O_RDONLY | O_CLOEXEC); directory >= 0) {
    fsync(directory);
    close(directory);
  }
}

void write_atomically(const fs::path& file, std::string_view bytes) {
  Draft draft(file);
  draft.append(bytes);
  draft.commit();
}

void require_writable(const fs::path& file) {
  try {
    Draft(file).append("\n");
  } catch (const std::system_error& error) {
    throw BadInput(error.what());
  }
}

}  // namespace flexplore::detail
