#include "data/logs/text.hpp"

#include <algorithm>
#include <bit>
#include <clocale>
#include <cwctype>

#include "support/converter.hpp"

namespace flexplore::detail {
namespace {

/// A byte that is not UTF-8 is read as this plus the byte, which is no letter.
constexpr char32_t kStrayByte = 0xDC00;

/// Removes the first character of a UTF-8 text, and returns it.
char32_t take_character(std::string_view& text) {
  const auto lead = static_cast<unsigned char>(text[0]);
  const auto length = static_cast<std::size_t>(std::countl_one(lead));
  char32_t code = lead & (0x7FU >> length);
  bool valid = length >= 2 && length <= 4 && length <= text.size();
  for (std::size_t i = 1; valid && i < length; ++i) {
    const auto byte = static_cast<unsigned char>(text[i]);
    valid = (byte & 0xC0U) == 0x80U;
    code = code << 6U | (byte & 0x3FU);
  }
  const char32_t lowest = length == 2 ? 0x80 : (length == 3 ? 0x800 : 0x10000);
  valid = valid && code >= lowest && code <= 0x10FFFF && (code < 0xD800 || code > 0xDFFF);
  text.remove_prefix(valid ? length : 1);
  if (valid) return code;
  return length == 0 ? lead : kStrayByte + lead;
}

char32_t lower_case(char32_t code) {
  if (code < 0x80) return code >= 'A' && code <= 'Z' ? code - 'A' + 'a' : code;
  static auto* const unicode = newlocale(LC_CTYPE_MASK, "C.UTF-8", nullptr);
  return unicode != nullptr ? towlower_l(code, unicode) : code;
}

}  // namespace

std::vector<std::string> legacy_spellings(const std::string& name) {
  std::vector<std::string> spellings;
  if (std::ranges::all_of(name, [](unsigned char c) { return c < 0x80; })) return spellings;
  for (const char* page :
       {"CP1250", "CP1251", "CP1252", "CP1253", "CP1254", "CP1255", "CP1256", "CP1257", "CP874",
        "CP932", "CP936", "CP949", "CP950", "CP437", "CP850", "MACINTOSH"}) {
    std::string spelling;
    if (Converter("UTF-8", page).convert(name, spelling) == name.size()) {
      spellings.push_back(spelling);
    }
  }
  return spellings;
}

std::u32string folded(std::string_view name) {
  constexpr std::u32string_view kIgnored = U" \t_\u00A0\u3000";
  std::u32string result;
  while (!name.empty()) {
    char32_t code = take_character(name);
    if (code >= U'\uFF01' && code <= U'\uFF5E') code -= U'\uFF01' - U'!';
    if (kIgnored.find(code) == std::u32string_view::npos) result += lower_case(code);
  }
  return result;
}

std::string quote(std::string_view text) {
  constexpr std::size_t kLongest = 40;
  std::string result = "\"";
  while (!text.empty() && result.size() <= kLongest) {
    const std::string_view before = text;
    const char32_t code = take_character(text);
    const bool shown = code >= ' ' && (code < 0x7F || code >= 0xA0) && (code >> 8U) != 0xDC;
    result += shown ? before.substr(0, before.size() - text.size()) : "?";
  }
  return result + (text.empty() ? "\"" : "...\"");
}

}  // namespace flexplore::detail
