#include "robot/markup.hpp"

#include <algorithm>
#include <array>
#include <map>
#include <utility>

#include "support/require.hpp"

namespace flexplore::detail {
namespace {

constexpr std::string_view kBlanks = " \t\r\n";
constexpr auto kEntities = std::to_array<std::pair<char, std::string_view>>(
    {{'&', "&amp;"}, {'<', "&lt;"}, {'>', "&gt;"}, {'"', "&quot;"}, {'\'', "&apos;"}});

std::string unescaped(std::string_view value) {
  std::string plain;
  while (!value.empty()) {
    const auto* const entity = std::ranges::find_if(
        kEntities, [&](const auto& entry) { return value.starts_with(entry.second); });
    plain += entity == kEntities.end() ? value[0] : entity->first;
    value.remove_prefix(entity == kEntities.end() ? 1 : entity->second.size());
  }
  return plain;
}

}  // namespace

std::string Markup::escaped(std::string_view value) {
  std::string text;
  for (const char letter : value) {
    const auto* const entity =
        std::ranges::find(kEntities, letter, [](const auto& entry) { return entry.first; });
    text += entity == kEntities.end() ? std::string_view(&letter, 1) : entity->second;
  }
  return text;
}

std::optional<std::string> Markup::Element::attribute(std::string_view name) const {
  const auto found = std::ranges::find(attributes, name, &Attribute::name);
  return found == attributes.end() ? std::nullopt : std::optional(found->value);
}

Markup::Markup(std::string text) : text_(std::move(text)) {
  std::vector<int> open;
  for (std::size_t at = 0; (at = text_.find('<', at)) != std::string::npos;) {
    const std::string_view rest = std::string_view(text_).substr(at);
    if (rest.starts_with("<!--")) {
      at = after("-->", at + 4);
    } else if (rest.starts_with("<![CDATA[")) {
      at = after("]]>", at);
    } else if (rest.starts_with("<?") || rest.starts_with("<!")) {
      at = after(">", at);
    } else if (rest.starts_with("</")) {
      const std::string_view tag = rest.substr(2, rest.find_first_of(" \t\r\n>") - 2);
      require(!open.empty() && elements_[open.back()].tag == tag,
              "it is not XML: </{:.40}> closes nothing", tag);
      elements_[open.back()].content_end = at;
      elements_[open.back()].end = at = after(">", at);
      open.pop_back();
    } else {
      require(elements_.empty() || !open.empty(), "it is not XML: it has two roots");
      at = read_tag(at, open);
    }
  }
  require(!elements_.empty(), "it is not XML; expected MJCF or URDF");
  if (!open.empty()) refuse("it is not XML: <{:.40}> is never closed", elements_[open.back()].tag);
}

std::size_t Markup::after(std::string_view end, std::size_t at) const {
  const std::size_t found = text_.find(end, at);
  require(found != std::string::npos, "it is not XML: it ends before a {}", end);
  return found + end.size();
}

std::size_t Markup::read_tag(std::size_t at, std::vector<int>& open) {
  const auto inside = [&](std::size_t place) {
    require(place < text_.size(), "it is not XML: it ends within a tag");
    return place;
  };
  std::size_t end = inside(text_.find_first_of(" \t\r\n/>", at));
  Element element{.tag = text_.substr(at + 1, end - at - 1),
                  .parent = open.empty() ? -1 : open.back(),
                  .begin = at};
  for (;;) {
    at = inside(text_.find_first_not_of(kBlanks, end));
    if (text_[at] == '/' || text_[at] == '>') break;
    const std::size_t quote = inside(text_.find_first_of("\"'", at));
    const std::size_t closed = after(text_.substr(quote, 1), quote + 1);
    element.attributes.push_back(
        {text_.substr(at, std::min(text_.find_first_of(" \t\r\n=", at), quote) - at),
         unescaped(std::string_view(text_).substr(quote + 1, closed - quote - 2)), end, closed});
    end = closed;
  }
  element.attributes_end = end;
  element.content_begin = element.content_end = element.end = after(">", at);
  if (text_[at] == '>') open.push_back(static_cast<int>(elements_.size()));
  return elements_.emplace_back(std::move(element)).end;
}

std::vector<int> Markup::children(const std::vector<int>& parents, std::string_view tag) const {
  std::vector<int> found;
  for (int i = 0; i < std::ssize(elements_); ++i) {
    if ((tag.empty() || elements_[i].tag == tag) &&
        std::ranges::count(parents, elements_[i].parent) > 0)
      found.push_back(i);
  }
  return found;
}

std::string Markup::content(int element) const {
  const Element& own = elements_.at(element);
  return text_.substr(own.content_begin, own.content_end - own.content_begin);
}

void Markup::set(int element, const std::string& name, const std::string& value) {
  const Element& own = elements_.at(element);
  const std::string text = fmt::format("{}=\"{}\"", name, escaped(value));
  const auto found = std::ranges::find(own.attributes, name, &Attribute::name);
  edits_.push_back(found == own.attributes.end()
                       ? Edit{own.attributes_end, own.attributes_end, " " + text}
                       : Edit{text_.find_first_not_of(kBlanks, found->begin), found->end, text});
}

void Markup::unset(int element, std::string_view name) {
  const Element& own = elements_.at(element);
  const auto found = std::ranges::find(own.attributes, name, &Attribute::name);
  if (found != own.attributes.end()) edits_.push_back({found->begin, found->end, {}});
}

void Markup::replace(int element, std::string text) {
  edits_.push_back({elements_.at(element).begin, elements_.at(element).end, std::move(text)});
}

void Markup::insert(int element, const std::string& text, bool last) {
  const Element& own = elements_.at(element);
  const std::size_t line = text_.find_last_not_of(" \t", own.begin - 1) + 1;
  const std::string indent = "\n" + (own.begin > 0 ? text_.substr(line, own.begin - line) : "");
  if (own.content_end == own.end) {
    edits_.push_back(
        {own.attributes_end, own.end, fmt::format(">{0}  {1}{0}</{2}>", indent, text, own.tag)});
    return;
  }
  const std::size_t at =
      last ? text_.find_last_not_of(kBlanks, own.content_end - 1) + 1 : own.content_begin;
  edits_.push_back({at, at, indent + "  " + text});
}

std::string Markup::text() const {
  std::multimap<std::pair<std::size_t, std::size_t>, const std::string*> ordered;
  for (const Edit& edit : edits_) ordered.emplace(std::pair(edit.begin, edit.end), &edit.text);
  std::string result;
  std::size_t at = 0;
  for (const auto& [range, text] : ordered) {
    require(range.first >= at, "two values belong in the same place of it");
    result += text_.substr(at, range.first - at) + *text;
    at = range.second;
  }
  return result + text_.substr(at);
}

}  // namespace flexplore::detail
