// Any bytes are refused, or else an edit of them changes only what it says.

#include "robot/markup.hpp"

#include <cstdint>
#include <cstdlib>

#include "flexplore/types.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  using flexplore::detail::Markup;
  const std::string text(data, data + size), value = "<\"&'>";
  std::optional<Markup> markup;
  try {
    markup.emplace(text);
  } catch (const flexplore::BadInput&) {
    return 0;
  }
  if (markup->text() != text) std::abort();
  const auto count = static_cast<int>(markup->elements().size());
  const int chosen = static_cast<int>(size) % count;
  markup->set(chosen, "name", value);
  markup->insert(count - 1, "<new/>", size % 2 == 0);
  const Markup edited(markup->text());
  if (edited.elements()[chosen].attribute("name") != value) std::abort();
  if (std::ssize(edited.elements()) != count + 1) std::abort();
  return 0;
}
