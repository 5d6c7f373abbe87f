// Scores along a path of parameters, whose integral is a difference of log-likelihoods.
#pragma once

#include "ngme/optim/parts.hpp"

namespace ngme {

struct PathOptions {
    int chains = 2;
    int sweeps = 1;  ///< of each chain at each point
    std::uint64_t seed = 0;
};

/// New chains visit the columns of `thetas` in order. Each column of the result has, chain after chain,
/// the mean (s; d) of the sweeps there. Throws std::domain_error if a point cannot be evaluated.
Matrix scores_along(Parts parts, const Matrix& thetas, const PathOptions& options);

}  // namespace ngme
