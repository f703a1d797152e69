#include "support/converter.hpp"

#include <cstdint>

namespace flexplore::detail {

Converter::Converter(const char* from, const char* to) : handle_(iconv_open(to, from)) {}

Converter::~Converter() {
  if (is_open()) iconv_close(handle_);
}

bool Converter::is_open() const { return reinterpret_cast<std::intptr_t>(handle_) != -1; }

std::size_t Converter::convert(std::string_view text, std::string& result) {
  if (!is_open()) return 0;
  char* source = const_cast<char*>(text.data());  // iconv does not write to it
  std::size_t left = text.size();
  std::size_t room = 2 * text.size();
  result.resize(result.size() + room);
  char* target = result.data() + result.size() - room;
  iconv(handle_, &source, &left, &target, &room);
  result.resize(result.size() - room);
  return text.size() - left;
}

}  // namespace flexplore::detail
