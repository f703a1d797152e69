#include "support/lines.hpp"

#include <algorithm>
#include <istream>
#include <utility>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

using namespace std::string_view_literals;

constexpr std::size_t kBytesPerRead = 1U << 16U;
constexpr std::string_view kByteOrderMark = "\xEF\xBB\xBF";

/// From the byte-order mark, or from the zero byte of a first letter that is ASCII.
const char* wide_encoding(std::string_view start) {
  if (start.starts_with("\xFF\xFE\0\0"sv)) return "UTF-32LE";
  if (start.starts_with("\0\0\xFE\xFF"sv)) return "UTF-32BE";
  if (start.size() < 2) return nullptr;
  if (start.starts_with("\xFF\xFE") || (start[0] != 0 && start[1] == 0)) return "UTF-16LE";
  if (start.starts_with("\xFE\xFF") || (start[0] == 0 && start[1] != 0)) return "UTF-16BE";
  return nullptr;
}

}  // namespace

Lines::Lines(std::istream& stream, std::string name, std::string start)
    : stream_(stream), name_(std::move(name)), raw_(std::move(start)) {}

std::optional<std::string_view> Lines::next() {
  std::size_t length = 0;
  do {
    if (after_return_ && start_ < text_.size()) {
      after_return_ = false;
      if (text_[start_] == '\n') ++start_;
    }
    const char* begin = text_.data() + start_;
    length = std::find_if(begin + length, std::as_const(text_).data() + text_.size(),
                          [](char c) { return c == '\n' || c == '\r' || c == 0; }) -
             begin;
    if (length > kLineLimit) {
      refuse_line(number_ + 1, fmt::format("the line is longer than {} bytes", kLineLimit));
    }
  } while (start_ + length == text_.size() && read_more());

  std::string_view line(text_.data() + start_, length);
  start_ += length;
  unfinished_ = start_ == text_.size();
  if (unfinished_ && line.empty()) return std::nullopt;
  ++number_;
  if (!unfinished_) {
    const char end = text_[start_++];
    if (end == 0) refuse_line(number_, "a zero byte; the file is damaged, or is not text");
    after_return_ = end == '\r';
  }
  // Files that were joined have a mark at each seam.
  if (line.starts_with(kByteOrderMark)) line.remove_prefix(kByteOrderMark.size());
  return line;
}

bool Lines::read_more() {
  if (damaged_) refuse_line(number_ + 1, "the UTF-16 or UTF-32 text is damaged or cut off");
  text_.erase(0, std::exchange(start_, 0));
  const std::size_t kept = raw_.size();
  raw_.resize(kept + kBytesPerRead);
  stream_.read(raw_.data() + kept, kBytesPerRead);
  require(!stream_.bad(), "{}: cannot read", name_);
  raw_.resize(kept + static_cast<std::size_t>(stream_.gcount()));
  const std::size_t count = raw_.size() - (bytes_ == 0 ? 0 : kept);
  if (raw_.empty()) return false;

  if (bytes_ == 0) {
    if (const char* encoding = wide_encoding(raw_)) converter_.emplace(encoding, "UTF-8");
  }
  bytes_ += count;
  require(bytes_ <= kFileLimit, "{}: the file has more than {} bytes", name_, kFileLimit);
  if (converter_) {
    raw_.erase(0, converter_->convert(raw_, text_));
    // A chunk may end inside a character, which has at most four bytes.
    damaged_ = raw_.size() >= 4 || count == 0;
  } else {
    text_ += raw_;
    raw_.clear();
  }
  return true;
}

void Lines::refuse_line(std::int64_t line, std::string_view cause) const {
  refuse("{}, line {}: {}", name_, line, cause);
}

}  // namespace flexplore::detail
