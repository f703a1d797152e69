#pragma once

// What torch.export.save writes: a zip archive with a graph in JSON, and raw weights. This reads it
// into plain structs, without LibTorch. Its pickled members are never opened.

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

namespace flexplore::detail::pt2 {

using Sizes = std::vector<std::int64_t>;
/// A size that depends on the batch, or on the data.
constexpr std::int64_t kAnySize = -1;

/// Numbered as in the file.
// clang-format off
enum class DType : std::uint8_t {
  uint8 = 1, int8, int16, int32, int64, float16, float32, float64, boolean = 12, bfloat16
};
// clang-format on

/// An input, a stored tensor or an operator's result. Each is numbered before it is used.
struct Value {
  int number;
};
/// Whatever device the file names, the model runs on the CPU.
struct Device {};
/// The ordinary layout, which is the only one that is read.
struct Strided {};
enum class MemoryFormat : std::uint8_t {
  contiguous = 1,
  channels_last,
  channels_last_3d,
  preserve
};

using Atom = std::variant<std::monostate, bool, std::int64_t, double, std::string, Value, DType,
                          Device, Strided, MemoryFormat>;

struct Argument {
  std::string name;         ///< in the operator's schema
  std::vector<Atom> atoms;  ///< one, unless this is a list
  bool is_list = false;
};

/// A value, and what it was when the model was exported.
struct Described {
  int number = -1;               ///< -1 for a result that is not kept
  std::optional<DType> dtype{};  ///< only a tensor has one
  Sizes sizes{};
};

struct Node {
  std::string target;               ///< such as "aten.add.Tensor" or "_operator.mul"
  std::vector<Argument> arguments;  ///< those that are left out have their defaults
  std::vector<Described> results;   ///< the entries of a list count singly
};

/// A parameter, a buffer or a constant. All its elements lie within its payload.
struct Stored {
  std::string name;  ///< as in the module's state_dict
  Described value;
  bool trainable = false;
  std::string payload;
  Sizes strides;
  std::int64_t offset = 0;
};

struct Program {
  std::vector<Stored> stored;
  std::vector<Described> inputs;  ///< z, or x and u: matrices with a row for each point
  std::int64_t fewest_rows = 1, most_rows = INT64_MAX;  ///< the batches that the graph holds for
  std::vector<Node> nodes;
  int output = 0;
  int value_count = 0;
};

struct Archive {
  Program forward;
  /// The program named "observe", if there is one. It runs on the weights of the first.
  std::optional<Program> observe;
  std::map<std::string, std::string> payloads;  ///< by their names below the root
  std::string torch_version;
  std::string note;  ///< the extra file flexplore_timing
  std::string root;  ///< the folder that holds every member, with its slash
};

constexpr int size_of(DType dtype) {
  using enum DType;
  if (dtype == int64 || dtype == float64) return 8;
  if (dtype == int32 || dtype == float32) return 4;
  return dtype == int16 || dtype == float16 || dtype == bfloat16 ? 2 : 1;
}

/// Throws BadInput, with the cause, for all that is damaged, too large or unknown.
Archive read_archive(std::string_view bytes);

/// The file that `archive` was read from, with these payloads, and this note unless it is empty.
std::string rewrite_archive(std::string_view bytes, const Archive& archive,
                            std::map<std::string, std::string_view> payloads,
                            const std::string& note);

}  // namespace flexplore::detail::pt2
