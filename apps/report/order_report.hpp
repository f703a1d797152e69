#pragma once

// Why a number of states has won.

#include "flexplore/fit.hpp"
#include "report/report.hpp"

namespace flexplore::report {

std::string order_sentence(const Order& order);
/// Each figure counts from the winner's.
Table order_table(const Order& order);
void add_order(Report& page, const Order& order);

}  // namespace flexplore::report
