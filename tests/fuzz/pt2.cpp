// Any bytes are refused with BadInput, or give an archive that keeps the promises of pt2.hpp.
//
// A checksum stops nearly every change to a zip archive. So an input may also be the members in the
// clear, each as a line with its name and then its contents up to the next form feed.

#include "archives/pt2.hpp"

#include <cstdint>
#include <cstdlib>

#include "archives/zip.hpp"
#include "flexplore/types.hpp"

namespace {

namespace pt2 = flexplore::detail::pt2;

void expect(bool holds) {
  if (!holds) std::abort();
}

std::string packed(std::string_view text) {
  std::map<std::string, std::string_view> members{{"archive_format", "pt2"}};
  while (text.find('\n') != std::string_view::npos) {
    const std::string name(text.substr(0, std::min<std::size_t>(text.find('\n'), 200)));
    text.remove_prefix(text.find('\n') + 1);
    const std::string_view contents = text.substr(0, text.find('\f'));
    if (!name.empty() && name[0] != 0) members[name.c_str()] = contents;
    text.remove_prefix(std::min(contents.size() + 1, text.size()));
  }
  return flexplore::detail::Zip::with_members({}, members);
}

void check_program(const pt2::Program& program, const pt2::Archive& archive) {
  std::vector<bool> defined(program.value_count);
  for (const pt2::Described& input : program.inputs) defined.at(input.number) = true;
  for (const pt2::Stored& tensor : program.stored) {
    defined.at(tensor.value.number) = true;
    std::int64_t last = tensor.offset;
    bool empty = false;
    for (std::size_t axis = 0; axis < tensor.value.sizes.size(); ++axis) {
      last += (tensor.value.sizes[axis] - 1) * tensor.strides.at(axis);
      empty = empty || tensor.value.sizes[axis] == 0;
    }
    expect(empty || (last + 1) * size_of(tensor.value.dtype.value()) <=
                        std::ssize(archive.payloads.at(tensor.payload)));
  }
  for (const pt2::Node& node : program.nodes) {
    for (const pt2::Argument& argument : node.arguments) {
      expect(argument.is_list || argument.atoms.size() == 1);
      for (const pt2::Atom& atom : argument.atoms) {
        if (const auto* value = std::get_if<pt2::Value>(&atom)) expect(defined.at(value->number));
      }
    }
    for (const pt2::Described& result : node.results) {
      if (result.number >= 0) defined.at(result.number) = true;
    }
  }
  expect(defined.at(program.output));
  expect(program.fewest_rows >= 1 && program.fewest_rows <= program.most_rows);
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const std::string text(data, data + size);
  const std::string bytes = text.starts_with("PK") ? text : packed(text);
  try {
    const pt2::Archive archive = pt2::read_archive(bytes);
    check_program(archive.forward, archive);
    if (archive.observe) check_program(*archive.observe, archive);
    if (text.starts_with("PK")) return 0;
    const pt2::Archive again = pt2::read_archive(rewrite_archive(bytes, archive, {}, "note"));
    expect(again.note == "note" && again.payloads == archive.payloads);
  } catch (const flexplore::BadInput&) {
    return 0;
  }
  return 0;
}
