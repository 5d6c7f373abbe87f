#include "ngme/optim/path_scores.hpp"

#include <algorithm>
#include <utility>

namespace ngme {

Matrix scores_along(Parts parts, const Matrix& thetas, const PathOptions& options) {
    if (options.chains < 2 || options.sweeps < 1) {
        throw std::invalid_argument("a path needs two chains, and a sweep at each point");
    }
    constexpr Eigen::Index kStretch = 256;  // points per command, as every part answers for each
    Matrix out(2 * thetas.rows() * options.chains, thetas.cols());
    for (Eigen::Index first = 0; first < thetas.cols(); first += kStretch) {
        Command command;
        command.task = Task::walk;
        command.thetas = thetas.middleCols(first, std::min(kStretch, thetas.cols() - first));
        command.sweeps = options.sweeps;
        command.rounds = static_cast<int>(command.thetas.cols());
        if (first == 0) {
            command.new_chains = options.chains;
            command.seed = options.seed;
        }
        const Matrix scores = parts.total(command);
        if (!scores.allFinite()) {
            throw std::domain_error(
                "The score cannot be evaluated between this model and its Gaussian form.");
        }
        out.middleCols(first, scores.cols()) = scores;
    }
    return out;
}

}  // namespace ngme
