#include "report/order_report.hpp"

#include <fmt/format.h>

#include <algorithm>

namespace flexplore::report {
namespace {

const Order::Trial& winner_of(const Order& order) {
  return *std::ranges::find(order.tried, order.states, &Order::Trial::states);
}

}  // namespace

std::string order_sentence(const Order& order) {
  return fmt::format(
      "The log shows {} state{}. A further one must lower the misfit of a linear model by more "
      "than its price (Schwarz's criterion). A sum within about 10 of the least is a close call.",
      order.states, order.states == 1 ? "" : "s");
}

Table order_table(const Order& order) {
  const Order::Trial& best = winner_of(order);
  Table table{{"states", "misfit", "price", "sum"}};
  for (const auto& [states, misfit, penalty] : order.tried) {
    table.rows.push_back({std::to_string(states)});
    for (const double more : {misfit - best.misfit, penalty - best.penalty,
                              misfit + penalty - (best.misfit + best.penalty)})
      table.rows.back().push_back(states == order.states ? "0" : fmt::format("{:+.1f}", more));
  }
  return table;
}

void add_order(Report& page, const Order& order) {
  page.add_heading("The order");
  page.add_text(order_sentence(order));
  page.add(order_table(order));
}

}  // namespace flexplore::report
