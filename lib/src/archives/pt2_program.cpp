// The JSON of an exported program. PyTorch's torch/_export/serde/schema.py defines it.

#if FLEXPLORE_HAS_PT2

#include "archives/pt2_program.hpp"

#include <algorithm>
#include <cmath>

#include "support/require.hpp"

namespace flexplore::detail::pt2 {
namespace {

/// PyTorch raises the minor version only for compatible changes, so any is read.
constexpr int kSchemaVersion = 8;
constexpr int kOperatorSet = 10;
constexpr int kStridedLayout = 7;
constexpr std::size_t kMostDimensions = 64;
/// A single point is padded to the smallest batch.
constexpr std::int64_t kLargestFixedBatch = 4096;

const std::string& text_of(const Json& json) { return json.get_ref<const std::string&>(); }
const Json::array_t& list_of(const Json& json) { return json.get_ref<const Json::array_t&>(); }

std::int64_t integer_of(const Json& json) {
  require(json.is_number_integer(), "the archive is damaged: {} stands for an integer",
          json.is_number() ? "a fraction" : json.type_name());
  return json.get<std::int64_t>();
}

double real_of(const Json& json) {
  if (json == "Infinity") return HUGE_VAL;
  if (json == "-Infinity") return -HUGE_VAL;
  return json == "NaN" ? std::nan("") : json.get<double>();
}

/// The schema writes a union as an object with one key.
std::pair<std::string_view, const Json&> choice_of(const Json& json) {
  const auto& object = json.get_ref<const Json::object_t&>();
  require(object.size() == 1, "the archive is damaged: a union has {} values", object.size());
  return {object.begin()->first, object.begin()->second};
}

DType dtype_of(const Json& json) {
  const std::int64_t code = integer_of(json);
  require((code >= 1 && code <= 8) || code == 12 || code == 13,
          "the model uses {} (number {}), which is not supported",
          code >= 9 && code <= 11 ? "a complex dtype" : "a rare dtype", code);
  return static_cast<DType>(code);
}

Strided layout_of(const Json& json) {
  require(integer_of(json) == kStridedLayout, "the model has a sparse tensor; make it dense");
  return {};
}

Sizes sizes_of(const Json& json) {
  require(json.size() <= kMostDimensions, "a tensor has {} dimensions", json.size());
  Sizes sizes;
  for (const Json& entry : list_of(json)) {
    const auto [kind, size] = choice_of(entry);
    sizes.push_back(kind == "as_int" ? integer_of(size) : kAnySize);
  }
  return sizes;
}

/// Whether a condition on the inputs says no more than that two sizes are equal.
bool only_equates(const std::string& guard) {
  return guard.find_first_of("%!<>*/+-") == std::string::npos;
}

class ProgramReader {
 public:
  ProgramReader(const Json& json, const Payloads& weights, const Payloads& constants)
      : json_(json),
        graph_(json.at("graph_module").at("graph")),
        weights_(weights),
        constants_(constants) {}

  Program read() && {
    const Json& signature = json_.at("graph_module").at("signature");
    for (const Json& input : list_of(signature.at("input_specs"))) add_input(input);
    require(program_.inputs.size() == 1 || program_.inputs.size() == 2,
            "forward takes {} tensors; expected forward(z) or forward(x, u)",
            program_.inputs.size());
    require(program_.fewest_rows <= program_.most_rows,
            "the model was exported for no batch that all its inputs can have");
    require(program_.fewest_rows <= kLargestFixedBatch,
            "the model was exported for a batch of {}; export it with a dynamic batch size, or "
            "with a small example",
            program_.fewest_rows);
    for (const Json& node : list_of(graph_.at("nodes"))) add_node(node);
    find_output(signature.at("output_specs"));
    program_.value_count = static_cast<int>(numbers_.size());
    return std::move(program_);
  }

 private:
  int define(const Json& name) {
    const auto [entry, added] = numbers_.try_emplace(text_of(name), numbers_.size());
    require(added, "the archive is damaged: the graph defines {:.80} twice", entry->first);
    return entry->second;
  }

  [[nodiscard]] Value use(const Json& name) const {
    const auto entry = numbers_.find(text_of(name));
    require(entry != numbers_.end(), "the archive is damaged: the graph uses {:.80} undefined",
            text_of(name));
    return {entry->second};
  }

  [[nodiscard]] const Json& description_of(const Json& tensor) const {
    return graph_.at("tensor_values").at(text_of(tensor.at("name")));
  }

  Described define_tensor(const Json& tensor) {
    const Json& description = description_of(tensor);
    layout_of(description.at("layout"));
    return {define(tensor.at("name")), dtype_of(description.at("dtype")),
            sizes_of(description.at("sizes"))};
  }

  void add_input(const Json& json) {
    const auto [kind, input] = choice_of(json);
    if (kind == "parameter") {
      add_stored(input, "parameter_name", weights_);
    } else if (kind == "buffer") {
      add_stored(input, "buffer_name", input.at("persistent").get<bool>() ? weights_ : constants_);
    } else if (kind == "tensor_constant") {
      add_stored(input, "tensor_constant_name", constants_);
    } else if (kind == "user_input") {
      add_argument_of_forward(input.at("arg"));
    } else if (kind == "custom_obj") {
      refuse("the object {:.80} is stored as a pickle, which is never loaded",
             text_of(input.at("custom_obj_name")));
    } else {
      // The graph has a constant argument's value written into it.
      require(kind == "constant_input", "the graph has an input of the unknown kind {:.80}", kind);
    }
  }

  void add_stored(const Json& input, const char* key, const Payloads& payloads) {
    const std::string& name = text_of(input.at(key));
    const Json& entry = payloads.config.at("config").at(name);
    require(!entry.at("use_pickle").get<bool>(),
            "{:.80} is stored as a pickle, which is never loaded; make it a plain tensor", name);
    const Json& meta = entry.at("tensor_meta");
    layout_of(meta.at("layout"));
    const Described value = define_tensor(input.at("arg"));
    require(value.dtype == dtype_of(meta.at("dtype")) && value.sizes == sizes_of(meta.at("sizes")),
            "the archive is damaged: the graph and the weights disagree about {:.80}", name);
    program_.stored.push_back(
        {name, value, entry.at("is_param").get<bool>() && meta.at("requires_grad").get<bool>(),
         payloads.folder + text_of(entry.at("path_name")), sizes_of(meta.at("strides")),
         integer_of(meta.at("storage_offset").at("as_int"))});
  }

  void add_argument_of_forward(const Json& json) {
    const auto [kind, tensor] = choice_of(json);
    require(kind == "as_tensor", "forward takes an argument {:.80}; expected only tensors", kind);
    const Described& input = program_.inputs.emplace_back(define_tensor(tensor));
    require(input.sizes.size() == 2,
            "the model was exported for an input with {} dimension{}; expected two, with a row for "
            "each point",
            input.sizes.size(), input.sizes.size() == 1 ? "" : "s");
    const auto [fewest, most] = range_of(description_of(tensor).at("sizes").at(0));
    program_.fewest_rows = std::max(program_.fewest_rows, fewest);
    program_.most_rows = std::min(program_.most_rows, most);
  }

  /// A batch with conditions beyond its range is held at the size of the example, which meets them.
  [[nodiscard]] std::pair<std::int64_t, std::int64_t> range_of(const Json& batch) const {
    const auto [kind, size] = choice_of(batch);
    if (kind == "as_int") return {integer_of(size), integer_of(size)};
    constexpr std::string_view kSymbol = "Symbol('";
    const std::string& formula = text_of(size.at("expr_str"));
    const auto guards = json_.find("guards_code");
    if (!formula.starts_with(kSymbol) ||
        (guards != json_.end() && !std::ranges::all_of(list_of(*guards), only_equates, text_of))) {
      const std::int64_t example = integer_of(size.at("hint").at("as_int"));
      return {example, example};
    }
    const std::size_t length = formula.find('\'', kSymbol.size()) - kSymbol.size();
    const Json& range = json_.at("range_constraints").at(formula.substr(kSymbol.size(), length));
    const Json &fewest = range.at("min_val"), &most = range.at("max_val");
    // PyTorch writes 2 for a size that it has not examined below that, and runs it at 1 too.
    return {fewest.is_null() || integer_of(fewest) <= 2 ? 1 : integer_of(fewest),
            most.is_null() ? INT64_MAX : integer_of(most)};
  }

  [[nodiscard]] Atom atom_of(std::string_view kind, const Json& json) const {
    if (kind == "as_none") return {};
    if (kind == "as_tensor") return use(json.at("name"));
    if (kind == "as_name") return use(json);
    if (kind == "as_int") return integer_of(json);
    if (kind == "as_float") return real_of(json);
    if (kind == "as_bool") return json.get<bool>();
    if (kind == "as_string") return text_of(json);
    if (kind == "as_scalar_type") return dtype_of(json);
    if (kind == "as_device") return Device{};
    if (kind == "as_layout") return layout_of(json);
    if (kind == "as_memory_format" && integer_of(json) >= 1 && integer_of(json) <= 4) {
      return static_cast<MemoryFormat>(integer_of(json));
    }
    refuse("the operator {:.80} is not supported: it has an argument {:.80}",
           program_.nodes.back().target, kind);
  }

  [[nodiscard]] Argument argument_of(const Json& json) const {
    auto [kind, value] = choice_of(json.at("arg"));
    Argument argument{text_of(json.at("name")), {}, value.is_array() && kind.ends_with('s')};
    if (argument.is_list) kind.remove_suffix(1);
    const auto add = [&, each = kind](const Json& entry) {
      if (each.starts_with("as_sym_") || each == "as_optional_tensor") {
        const auto [inner_kind, inner] = choice_of(entry);
        argument.atoms.push_back(atom_of(inner_kind, inner));
      } else {
        argument.atoms.push_back(atom_of(each, entry));
      }
    };
    if (argument.is_list) {
      std::ranges::for_each(list_of(value), add);
    } else {
      add(value);
    }
    return argument;
  }

  void add_node(const Json& json) {
    constexpr std::string_view kPrefix = "torch.ops.";
    const std::string& target = text_of(json.at("target"));
    Node& node = program_.nodes.emplace_back();
    node.target = target.substr(target.starts_with(kPrefix) ? kPrefix.size() : 0);
    require(!node.target.starts_with("higher_order."),
            "the operator {:.80} is not supported; use torch.where for a branch, and keep "
            "torch.no_grad and autocast out of forward",
            node.target);
    for (const Json& input : list_of(json.at("inputs"))) {
      node.arguments.push_back(argument_of(input));
    }
    for (const Json& output : list_of(json.at("outputs"))) {
      const auto [kind, result] = choice_of(output);
      if (kind == "as_tensor") {
        node.results.push_back(define_tensor(result));
      } else if (kind == "as_tensors") {
        for (const Json& tensor : list_of(result)) node.results.push_back(define_tensor(tensor));
      } else if (kind == "as_sym_int" || kind == "as_sym_bool" || kind == "as_sym_float") {
        node.results.push_back({define(result.at("as_name"))});
      } else {
        require(kind == "as_none", "the operator {:.80} is not supported: it has a result {:.80}",
                node.target, kind);
        node.results.emplace_back();
      }
    }
  }

  void find_output(const Json& outputs) {
    int count = 0;
    for (const Json& json : list_of(outputs)) {
      const auto [kind, output] = choice_of(json);
      if (kind == "user_input_mutation") continue;
      require(kind == "user_output",
              "the graph has an output of the kind {:.80}; forward must not change the module "
              "(call eval() before exporting)",
              kind);
      const auto [type, tensor] = choice_of(output.at("arg"));
      require(type == "as_tensor", "forward returned a value {:.80}; expected one tensor", type);
      program_.output = use(tensor.at("name")).number;
      ++count;
    }
    require(count == 1, "forward returned a tuple of {}; expected one tensor", count);
  }

  const Json& json_;
  const Json& graph_;
  const Payloads& weights_;
  const Payloads& constants_;
  std::map<std::string, int> numbers_;
  Program program_;
};

}  // namespace

void check_versions(const Json& program) {
  const Json& version = program.at("schema_version");
  const auto saver = program.find("torch_version");
  const std::string torch = saver != program.end() ? text_of(*saver) : "of an unknown version";
  require(integer_of(version.at("major")) == kSchemaVersion,
          "the graph has the schema version {}.{}, from PyTorch {:.40}, and this flexplore reads "
          "the versions {}.x",
          integer_of(version.at("major")), integer_of(version.at("minor")), torch, kSchemaVersion);
  const std::int64_t operators = integer_of(program.at("opset_version").at("aten"));
  require(operators == kOperatorSet,
          "the graph has the opset version {}, from PyTorch {:.40}, and this flexplore reads the "
          "version {}",
          operators, torch, kOperatorSet);
}

Program read_program(const Json& program, const Payloads& weights, const Payloads& constants) {
  return ProgramReader(program, weights, constants).read();
}

}  // namespace flexplore::detail::pt2

#endif
