// The members of a .pt2 archive, and the limits on their sizes.

#include "archives/pt2.hpp"

#include "support/require.hpp"

#if FLEXPLORE_HAS_PT2

#include <algorithm>
#include <bit>

#include "archives/pt2_program.hpp"
#include "archives/zip.hpp"

namespace flexplore::detail::pt2 {
namespace {

constexpr std::string_view kFormatMember = "archive_format";
constexpr const char* kNoteMember = "extra/flexplore_timing";

constexpr std::string_view kTooOld =
    "this .pt2 archive keeps its weights in a pickle, which is never loaded; export the model "
    "again with a current PyTorch";

constexpr std::uint64_t kMebibyte = 1U << 20U;
constexpr std::uint64_t kLargestWord = 1024;
constexpr std::uint64_t kLargestJson = 64 * kMebibyte;
constexpr std::ptrdiff_t kMostJsonValues = 4'000'000;
/// PyTorch does not compress. An archive that was packed again may grow this much, within limits.
constexpr std::uint64_t kMostGrowth = 20;
constexpr std::uint64_t kMostBytes = 2048 * kMebibyte;
constexpr double kMostElements = 1e9;

/// The members below the archive's folder.
class Members {
 public:
  explicit Members(std::string_view bytes)
      : zip_(Zip::from_bytes(bytes, "the archive")),
        allowed_(std::clamp(kMostGrowth * bytes.size(), kLargestJson, kMostBytes)) {
    for (const std::string& name : zip_.names()) {
      require(indices_.try_emplace(name, indices_.size()).second,
              "the archive is damaged: it holds {:.80} twice", name);
      const std::size_t start = name.find('/') + 1;
      if (name.substr(start) == kFormatMember) root_ = name.substr(0, start);
      require(!name.substr(start).starts_with("serialized_exported_program"), kTooOld);
    }
  }

  [[nodiscard]] const std::string& root() const { return root_; }
  [[nodiscard]] bool has(const std::string& name) const { return indices_.contains(root_ + name); }

  std::string read(const std::string& name, std::uint64_t limit) {
    require(has(name), "the archive is damaged, or not from torch.export.save: it has no {:.80}",
            name);
    const std::size_t index = indices_.at(root_ + name);
    const std::uint64_t size = zip_.size(index);
    limit = std::min(limit, allowed_);
    require(size <= limit, "the archive is too large: {:.80} unpacks to {} bytes; the limit is {}",
            name, size, limit);
    allowed_ -= size;
    std::string bytes = zip_.read(index, size + 1);
    require(bytes.size() == size, "the archive is damaged: {:.80} has another size than it claims",
            name);
    return bytes;
  }

  void expect(const std::string& name, std::string_view expected) {
    std::string word = read(name, kLargestWord);
    word.erase(word.find_last_not_of("\r\n") + 1);
    std::ranges::replace_if(word, [](char c) { return c < ' ' || c > '~'; }, '?');
    require(word == expected, "the {} is '{:.40}', and this flexplore reads '{}'", name, word,
            expected);
  }

  Json parse(const std::string& name) {
    const std::string text = read(name, kLargestJson);
    // A value takes far more memory than its text.
    require(std::ranges::count_if(text, [](char c) { return c == ',' || c == '[' || c == '{'; }) <=
                kMostJsonValues,
            "the archive is too large: {} has more than {} values", name, kMostJsonValues);
    Json json = Json::parse(text, nullptr, false);
    require(!json.is_discarded(), "the archive is damaged: {} is not JSON", name);
    return json;
  }

 private:
  Zip zip_;
  std::uint64_t allowed_;  ///< the bytes that may still be unpacked
  std::map<std::string, std::size_t> indices_;
  std::string root_;
};

/// In doubles, which cannot overflow, and are exact at the sizes that pass.
void check_extent(const Stored& tensor, std::size_t bytes) {
  const Sizes& sizes = tensor.value.sizes;
  const auto sound = [](std::int64_t n) { return n >= 0 && n <= INT32_MAX; };
  require(sizes.size() == tensor.strides.size() && sound(tensor.offset) &&
              std::ranges::all_of(sizes, sound) && std::ranges::all_of(tensor.strides, sound),
          "the archive is damaged: {:.80} has an impossible shape", tensor.name);
  double count = 1;
  auto last = static_cast<double>(tensor.offset);
  for (std::size_t axis = 0; axis < sizes.size(); ++axis) {
    count *= static_cast<double>(std::max<std::int64_t>(sizes[axis], 1));
    last += static_cast<double>((sizes[axis] - 1) * tensor.strides[axis]);
  }
  require(count <= kMostElements, "the archive is too large: {:.80} has {} elements", tensor.name,
          count);
  if (std::ranges::count(sizes, 0) > 0) return;
  const double needed =
      std::max(last + 1, tensor.trainable ? count : 0) * size_of(tensor.value.dtype.value());
  require(needed <= static_cast<double>(bytes),
          "the archive is damaged: {:.80} needs {} bytes, and has {}", tensor.name, needed, bytes);
}

void read_payloads(const Program& program, Members& members, Archive& archive,
                   std::map<std::string, DType>& dtypes) {
  for (const Stored& tensor : program.stored) {
    const DType dtype = tensor.value.dtype.value();
    const auto [entry, added] = dtypes.try_emplace(tensor.payload, dtype);
    require(entry->second == dtype, "{:.80} shares its memory with a tensor of another dtype",
            tensor.name);
    std::string& bytes = archive.payloads[tensor.payload];
    if (added) bytes = members.read(tensor.payload, kMostBytes);
    check_extent(tensor, bytes.size());
    require(
        !added || dtype != DType::boolean || bytes.find_first_not_of("\0\1", 0, 2) == bytes.npos,
        "the archive is damaged: {:.80} is not a mask", tensor.name);
  }
}

Archive read_members(Members& members) {
  static_assert(std::endian::native == std::endian::little);
  members.expect(std::string(kFormatMember), "pt2");
  members.expect("archive_version", "0");
  if (members.has("byteorder")) members.expect("byteorder", "little");
  Archive archive;
  archive.root = members.root();
  if (members.has(kNoteMember)) archive.note = members.read(kNoteMember, kLargestWord);

  std::map<std::string, DType> dtypes;
  const auto read = [&](const std::string& name) {
    const Json json = members.parse("models/" + name + ".json");
    check_versions(json);
    archive.torch_version = json.value("torch_version", "").substr(0, 40);
    require(!members.has("data/weights/model.pt"), kTooOld);
    const Json weights = members.parse("data/weights/model_weights_config.json");
    const Json constants = members.parse("data/constants/" + name + "_constants_config.json");
    Program program =
        read_program(json, {"data/weights/", weights}, {"data/constants/", constants});
    read_payloads(program, members, archive, dtypes);
    return program;
  };
  archive.forward = read("model");
  if (members.has("models/observe.json")) archive.observe = read("observe");
  return archive;
}

}  // namespace

Archive read_archive(std::string_view bytes) {
  Members members(bytes);
  try {
    return read_members(members);
  } catch (const Json::exception& error) {
    const std::string_view cause = error.what();
    refuse("the archive is damaged: in its JSON, {:.200}", cause.substr(cause.find("] ") + 2));
  }
}

std::string rewrite_archive(std::string_view bytes, const Archive& archive,
                            std::map<std::string, std::string_view> payloads,
                            const std::string& note) {
  if (!note.empty()) payloads[kNoteMember] = note;
  std::map<std::string, std::string_view> members;
  for (const auto& [name, contents] : payloads) members[archive.root + name] = contents;
  return Zip::with_members(bytes, members);
}

}  // namespace flexplore::detail::pt2

#else

namespace flexplore::detail::pt2 {

Archive read_archive(std::string_view /*bytes*/) {
  refuse(
      "this is a .pt2 archive, and flexplore was built without its reader; install libzip-dev and "
      "nlohmann-json3-dev, and build again");
}

std::string rewrite_archive(std::string_view /*bytes*/, const Archive& /*archive*/,
                            std::map<std::string, std::string_view> /*payloads*/,
                            const std::string& /*note*/) {
  throw std::logic_error("no archive can have been read");
}

}  // namespace flexplore::detail::pt2

#endif
