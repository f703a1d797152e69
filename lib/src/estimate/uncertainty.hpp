#pragma once

// Gathers what a linear view needs to know of a fit or a run.

#include "estimate/rivals/findings.hpp"

namespace flexplore::detail {

/// Notes the sensors, and the range of these points z. A state that is not known is NaN.
void note_data(const Sensors& sensors, MatrixIn points, Uncertainty& uncertainty);

/// For a model whose parameters may differ from the fit's. `information` is the samples' own.
Uncertainty uncertainty_of(const Model& model, const Experiment& experiment, const Fit& fit,
                           const Matrix& information);

/// Adds the parameters and the lags that another timing or a finding would bring.
void allow_for(const Diagnosis& diagnosis, const std::vector<Finding>& findings, const Model& model,
               double dt, Uncertainty& uncertainty);

}  // namespace flexplore::detail
