#include "serve/log_writer.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <fmt/ranges.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <system_error>
#include <utility>

#include "report/records.hpp"
#include "support/files.hpp"
#include "support/require.hpp"

namespace flexplore::serve {
namespace {

using detail::require;

/// How much waits in memory while the disk is full.
constexpr std::size_t kBacklogLimit = 256U << 20U;
/// A last line that is longer was not written by us.
constexpr off_t kLongestRow = 1 << 20;

std::string cause() { return std::generic_category().message(errno); }

/// A missing reading is an empty cell.
std::string cells(VectorIn values) {
  std::string text;
  for (Eigen::Index i = 0; i < values.size(); ++i) {
    if (i > 0) text += ',';
    if (!std::isnan(values[i])) text += fmt::format("{}", values[i]);
  }
  return text;
}

std::string row_end(VectorIn input) {
  return fmt::format("{},{}\n", cells(input), report::kFormatVersion);
}

}  // namespace

LogWriter::LogWriter(const std::filesystem::path& file, const std::vector<std::string>& columns,
                     double dt)
    : file_(file), dt_(dt) {
  for (const std::string& name : columns) {
    require(!name.empty() && name.find_first_of("=+-@#% ") != 0 &&
                name.find_first_of(",\"\t\r\n") == std::string::npos,
            "\"{}\" cannot name a column of the log; start it with a letter, and use no quotes",
            name);
    require(std::ranges::count(columns, name) == 1 && name != report::kFormatVersionName,
            "two columns are named \"{}\"", name);
  }
  descriptor_ = open(file.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NONBLOCK, 0666);
  if (descriptor_ < 0) detail::refuse("{}: cannot write: {}", file.string(), cause());
  try {
    prepare(fmt::format("{},{}\n", fmt::join(columns, ","), report::kFormatVersionName));
  } catch (const std::exception& error) {
    close(descriptor_);
    throw BadInput(error.what());
  }
}

LogWriter::~LogWriter() {
  unlock();
  close(descriptor_);
}

void LogWriter::lock() {
  require(flock(descriptor_, LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK,
          "{}: another process is writing this log", file_.string());
  locked_by_ = getpid();
}

void LogWriter::unlock() {
  if (std::exchange(locked_by_, 0) == getpid()) flock(descriptor_, LOCK_UN);
}

void LogWriter::prepare(const std::string& header) {
  const std::string name = file_.string();
  lock();
  struct stat status = {};
  require(fstat(descriptor_, &status) == 0 && S_ISREG(status.st_mode),
          "{}: the log must be a regular file", name);
  size_ = status.st_size;
  const auto read_at = [&](off_t offset, off_t count) {
    std::string bytes(count, '\0');
    const bool whole = pread(descriptor_, bytes.data(), count, offset) == count;
    require(whole, "{}: cannot read: {}", name, cause());
    return bytes;
  };

  require(header.starts_with(read_at(0, std::min<off_t>(size_, std::ssize(header)))),
          "{}: cannot append, because its first line is not \"{}\"; name another file", name,
          header.substr(0, header.size() - 1));
  if (size_ < std::ssize(header)) {
    tail_ = header;
    last_row_ = tail_.size();
  } else {
    // A crash may have cut the last row short. It is dropped, so that no number is read in part.
    const off_t from = std::max<off_t>(0, size_ - kLongestRow);
    const std::size_t line_end = read_at(from, size_ - from).find_last_of("\r\n");
    require(line_end != std::string::npos, "{}: cannot append, because it ends in no row", name);
    offset_ = from + static_cast<off_t>(line_end) + 1;
  }
  flush();
  detail::sync_folder_of(file_);
}

void LogWriter::add(VectorIn x, VectorIn u, bool after_jump) {
  if (tail_.size() > kBacklogLimit) {
    ++lost_rows_;
    step_ = 0;
    return;
  }
  if (after_jump) step_ = 0;
  last_row_ = tail_.size();
  tail_ += fmt::format("{:.15g},{},", static_cast<double>(step_++) * dt_, cells(x));
  input_in_row_ = tail_.size() - last_row_;
  tail_ += row_end(u);
}

void LogWriter::correct(VectorIn applied) {
  if (step_ == 0) return;
  tail_.replace(last_row_ + input_in_row_, std::string::npos, row_end(applied));
}

void LogWriter::flush() {
  for (std::size_t done = 0; done < tail_.size();) {
    const off_t at = offset_ + static_cast<off_t>(done);
    const ssize_t written = pwrite(descriptor_, tail_.data() + done, tail_.size() - done, at);
    if (written >= 0) {
      done += written;
    } else if (const int error = errno; error != EINTR) {
      // Leave whole rows only, and go on from there next time.
      settle(std::string_view(tail_).substr(0, done).rfind('\n') + 1);
      if (ftruncate(descriptor_, offset_) == 0) size_ = offset_;
      fail(error, "cannot write");
    }
  }
  const off_t end = offset_ + std::ssize(tail_);
  if (end < size_ && ftruncate(descriptor_, end) != 0) fail(errno, "cannot write");
  size_ = end;
  settle(last_row_);
}

void LogWriter::sync() {
  flush();
  if (fdatasync(descriptor_) != 0) fail(errno, "cannot write");
}

void LogWriter::require_complete() const {
  if (lost_rows_ > 0) fail(ENOSPC, fmt::format("{} rows were lost", lost_rows_));
}

void LogWriter::settle(std::size_t bytes) {
  tail_.erase(0, bytes);
  offset_ += static_cast<off_t>(bytes);
  last_row_ -= bytes;
}

void LogWriter::fail(int error, std::string_view what) const {
  throw std::system_error(error, std::generic_category(),
                          fmt::format("{}: {}", file_.string(), what));
}

}  // namespace flexplore::serve
