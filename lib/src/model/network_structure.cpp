#include "model/network_structure.hpp"

#include <algorithm>
#include <array>

namespace flexplore::detail {
namespace {

/// Products and quotients do not count: mechanics is full of them, between matrices too.
bool is_activation(Op op) {
  constexpr std::array kRational{Op::Affine,   Op::Quotient, Op::Square, Op::Detach, Op::Add,
                                 Op::Subtract, Op::Multiply, Op::Divide, Op::Gate};
  return (is_unary(op) || is_binary(op)) && std::ranges::count(kRational, op) == 0;
}

class NetworkFinder {
 public:
  NetworkFinder(const Graph& graph, const std::vector<Source::Tensor>& tensors)
      : graph_(graph), facts_(graph.nodes().size()), matrix_sizes_(graph.parameter_count()) {
    for (const Source::Tensor& tensor : tensors) {
      if (tensor.shape.size() > 1)
        std::fill_n(matrix_sizes_.begin() + tensor.offset, tensor.size, tensor.size);
    }
    for (const int output : graph.outputs) facts_[output].acts_outside = true;
    const int count = static_cast<int>(facts_.size());
    for (int i = 0; i < count; ++i) find_layer(i);
    for (int i = count; i-- > 0;) pass_back_what_is_fed(i);
    for (int i = 0; i < count; ++i) find_network(i);
    for (int i = count; i-- > 0;) pass_back_where_it_acts(i);
  }

  [[nodiscard]] std::optional<Role> role(int parameter) const {
    const Facts& facts = facts_[graph_.parameter(parameter)];
    if (facts.acts_outside) return Role::physical;
    return facts.acts_inside ? std::optional(Role::weight) : std::nullopt;
  }

 private:
  struct Facts {
    bool varies = false;  ///< it depends on z
    // A matrix that is masked or normalised first is applied entry by entry, and so are the centres
    // of radial functions.
    bool entry = false;  ///< it does not vary, and comes from a learned matrix
    bool term = false;   ///< an entry, combined with something that varies
    bool sum = false;    ///< of terms

    bool layer = false;         ///< a learned weighted sum of things that vary
    bool matrix = false;        ///< a row of a matrix's product, learned or frozen
    bool after_matrix = false;  ///< that, or computed from it
    bool hidden = false;        ///< from an activation after a matrix, with no dense layer since
    bool feeds_layer = false;
    bool feeds_unit = false;  ///< it feeds an activation that feeds a layer

    bool network = false;       ///< a network's layer, or it varies only through those
    bool acts_inside = false;   ///< it feeds such a node
    bool acts_outside = false;  ///< it reaches an output past all such nodes
  };

  template <class Visit>
  void for_operands(int index, const Visit& visit) {
    for_each_operand(graph_, graph_.nodes()[index], [&](int operand) { visit(facts_[operand]); });
  }

  bool any_operand(int index, bool Facts::* fact) {
    bool found = false;
    for_operands(index, [&](const Facts& operand) { found = found || operand.*fact; });
    return found;
  }

  /// A single row or column counts only if it is a whole matrix. Otherwise it is a vector, such as
  /// the centre of mass that a rotation is applied to.
  [[nodiscard]] bool is_matrix(const Layer& layer) const {
    const auto inputs = static_cast<int>(layer.inputs.size());
    return (layer.outputs > 1 && inputs > 1) || layer.weights >= graph_.parameter_count() ||
           matrix_sizes_[layer.weights] == layer.outputs * inputs;
  }

  void find_terms(const Node& node, Facts& facts) const {
    if (node.op == Op::Affine || node.op == Op::Square) facts.term = facts_[node.a].term;
    if (node.op < Op::Add || node.op > Op::Divide) return;
    const Facts &a = facts_[node.a], &b = facts_[node.b];
    if (a.varies != b.varies) {
      facts.term = a.entry || b.entry || a.term || b.term;
    } else if (node.op == Op::Add || node.op == Op::Subtract) {
      facts.sum = (a.term || a.sum) && (b.term || b.sum);
    }
  }

  void find_layer(int index) {
    const Node& node = graph_.nodes()[index];
    Facts& facts = facts_[index];
    facts.varies = node.op == Op::Input || any_operand(index, &Facts::varies);
    if (!facts.varies) {
      facts.entry =
          node.op == Op::Parameter ? matrix_sizes_[node.a] > 1 : any_operand(index, &Facts::entry);
      return;
    }
    if (node.op == Op::Dense) {
      const Layer& layer = graph_.layers()[node.a];
      facts.layer = layer.weights < graph_.parameter_count();
      facts.matrix = is_matrix(layer);
    } else {
      find_terms(node, facts);
      facts.layer = facts.matrix = facts.sum;
      facts.hidden =
          any_operand(index, is_activation(node.op) ? &Facts::after_matrix : &Facts::hidden);
    }
    facts.after_matrix = facts.matrix || any_operand(index, &Facts::after_matrix);
  }

  void pass_back_what_is_fed(int index) {
    const Facts facts = facts_[index];
    const bool is_unit = facts.feeds_layer && is_activation(graph_.nodes()[index].op);
    for_operands(index, [&](Facts& operand) {
      operand.feeds_layer |= facts.layer || facts.feeds_layer;
      operand.feeds_unit |= is_unit || facts.feeds_unit;
    });
  }

  void find_network(int index) {
    Facts& facts = facts_[index];
    bool only_networks = any_operand(index, &Facts::network);
    for_operands(index, [&](const Facts& operand) {
      only_networks = only_networks && (operand.network || !operand.varies);
    });
    const bool is_first = facts.matrix && facts.feeds_unit;
    facts.network =
        only_networks || (facts.layer && (is_first || any_operand(index, &Facts::hidden)));
  }

  void pass_back_where_it_acts(int index) {
    const Facts facts = facts_[index];
    for_operands(index, [&](Facts& operand) {
      operand.acts_inside |= facts.network || facts.acts_inside;
      operand.acts_outside |= facts.acts_outside && !facts.network;
    });
  }

  const Graph& graph_;
  std::vector<Facts> facts_;
  std::vector<int> matrix_sizes_;  ///< for each parameter, of its tensor; 0 if that is no matrix
};

}  // namespace

ShownRoles roles_in(const Graph& graph, const std::vector<Source::Tensor>& tensors) {
  const NetworkFinder finder(graph, tensors);
  ShownRoles roles(graph.parameter_count());
  for (int i = 0; i < graph.parameter_count(); ++i) roles[i] = finder.role(i);
  return roles;
}

}  // namespace flexplore::detail
