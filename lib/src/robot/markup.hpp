#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace flexplore::detail {

/// XML that is edited in place. A parser that builds a tree would write the whole file anew, and
/// here all that is not edited stays as it is, to the byte.
class Markup {
 public:
  struct Attribute {
    std::string name, value;
    std::size_t begin, end;  ///< with the space before it
  };
  struct Element {
    std::string tag;
    int parent;  ///< -1 for the root
    std::vector<Attribute> attributes{};
    std::size_t begin, attributes_end = 0, content_begin = 0, content_end = 0, end = 0;

    [[nodiscard]] std::optional<std::string> attribute(std::string_view name) const;
  };

  /// Throws BadInput unless it has one root, and its tags match.
  explicit Markup(std::string text);

  /// In the order of the text, so the root is the first.
  [[nodiscard]] const std::vector<Element>& elements() const { return elements_; }
  /// The elements with this tag, or with any if it is empty, whose parent is one of these.
  [[nodiscard]] std::vector<int> children(const std::vector<int>& parents,
                                          std::string_view tag) const;
  [[nodiscard]] std::string content(int element) const;

  // Edits refer to the text as it was given, and must not overlap.
  void set(int element, const std::string& name, const std::string& value);
  void unset(int element, std::string_view name);
  void replace(int element, std::string text);
  /// As the element's first child, or as its last.
  void insert(int element, const std::string& text, bool last = false);

  [[nodiscard]] bool is_edited() const { return !edits_.empty(); }
  [[nodiscard]] std::string text() const;

  /// For a value between double quotes.
  static std::string escaped(std::string_view value);

 private:
  struct Edit {
    std::size_t begin, end;
    std::string text;
  };

  std::size_t read_tag(std::size_t at, std::vector<int>& open);
  [[nodiscard]] std::size_t after(std::string_view end, std::size_t at) const;

  std::string text_;
  std::vector<Element> elements_;
  std::vector<Edit> edits_;
};

}  // namespace flexplore::detail
