#pragma once

#include <map>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "model/source.hpp"

namespace flexplore::detail::codegen {

/// The numbers of a model as C: literals, its parameters under their own names, and tables. Only
/// what has been asked for is defined. The code reaches parameters through `p`, a list of pointers,
/// which `find_parameters` aims at those or at the caller's.
class Numbers {
 public:
  Numbers(const Model& model, bool single_precision);

  [[nodiscard]] bool single_precision() const { return single_precision_; }

  /// Throws BadInput if the value is too large for the precision. `owner` is for that message.
  std::string literal(double value, std::string_view owner = "a constant of the model");
  /// The same for a limit, which is as good as infinite if it is too large.
  std::string limit(double value);
  /// Literals with commas, in braces.
  std::string list(std::span<const double> values, std::string_view owner = "a table of the model");

  std::string parameter(int index);
  /// A pointer to weight `at`, from which `lowest` to `highest` can be read. Weights count through
  /// theta, and then through the graph's fixed ones.
  std::string pointer(const Graph& graph, int at, int lowest, int highest);

  std::string definitions();

  /// The first number that float cannot tell from zero, if there is one.
  [[nodiscard]] const std::string& underflow() const { return underflow_; }

 private:
  struct Named {
    Source::Tensor tensor;
    std::string identifier;
    bool used = false;
  };
  Named& owner_of(int index);
  /// Entry `index` of theta, through a pointer to `first`, whose exported value is at `own`.
  std::string through_pointer(int index, int first, const std::string& own);

  bool single_precision_;
  std::vector<double> theta_;
  std::vector<Named> tensors_;
  std::map<std::string, std::size_t> tables_;  ///< the number of each list
  std::vector<std::pair<int, std::string>> pointers_;
  std::string table_definitions_, underflow_;
};

}  // namespace flexplore::detail::codegen
