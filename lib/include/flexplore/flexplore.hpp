#pragma once

// Everything, with LibTorch. The other headers do not include LibTorch, and compile much faster.

#include <torch/torch.h>

#include "flexplore/control.hpp"
#include "flexplore/design.hpp"
#include "flexplore/estimate.hpp"
#include "flexplore/explorer.hpp"
#include "flexplore/export.hpp"
#include "flexplore/extend.hpp"
#include "flexplore/fit.hpp"
#include "flexplore/generator.hpp"
#include "flexplore/linearize.hpp"
#include "flexplore/log.hpp"
#include "flexplore/model.hpp"
#include "flexplore/options.hpp"
#include "flexplore/timing.hpp"
#include "flexplore/types.hpp"
