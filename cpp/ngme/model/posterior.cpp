#include "ngme/model/posterior.hpp"

#include <cmath>
#include <stdexcept>

namespace ngme {
namespace {

PartPosterior allocate(const Part& part, const PosteriorOptions& options) {
    const int columns = options.chains * options.kept;
    PartPosterior out;
    out.means.resize(part.targets->size(), columns);
    out.variances.resize(part.targets->size(), columns);
    out.fields.resize(part.fields->size(), columns);
    for (int b = 0; b < count(part.blocks); ++b) {
        const int sites = part.rows[b].size();
        out.v.emplace_back(options.keep_v && part.blocks[b].mixed() ? sites : 0, columns);
        out.residuals.emplace_back(options.keep_sites ? sites : 0, columns);
        out.leverages.emplace_back(options.keep_sites ? sites : 0, columns);
    }
    return out;
}

/// One worker's pass, with Welford's running moments of the targets.
class Recorder {
public:
    bool run(const Chains& chains, Worker& worker, const PosteriorOptions& options, PartPosterior& out) {
        const Tape& tape = chains.tape();
        Sampler& sampler = worker.sampler;
        const Part& part = sampler.part();
        mean = spread = Vector::Zero(part.targets->size());
        for (int sweep = 1; sweep <= options.kept * options.thin; ++sweep) {
            if (!chains.begin_sweep(worker)) return false;
            const bool kept = sweep % options.thin == 0;
            const bool variances = options.variances && mean.size() > 0;
            if (variances || (kept && options.keep_sites)) sampler.invert(tape);
            add_targets(sampler, tape, sweep, variances);
            sampler.draw(tape);
            if (kept) keep(sampler, tape, (worker.chain * options.kept) + (sweep / options.thin) - 1, out);
        }
        spread /= options.kept * options.thin;
        return true;
    }

    Vector mean;
    Vector spread;  // the variance, once run() has returned

private:
    void add_targets(const Sampler& sampler, const Tape& tape, int sweep, bool variances) {
        const Part& part = sampler.part();
        const Vector& values = tape.value(part.target_values);
        part.targets->multiply(values, sampler.mean(), means_);
        if (variances) {
            part.targets->project(values, sampler.inverse(), variances_, nullptr);
            variances_ = variances_.cwiseMax(0);
        } else {
            variances_.setConstant(means_.size(), std::nan(""));
        }
        spread.array() += variances_.array() + (means_ - mean).array().square() * (1 - 1.0 / sweep);
        mean += (means_ - mean) / sweep;
    }

    void keep(const Sampler& sampler, const Tape& tape, int column, PartPosterior& out) {
        const Part& part = sampler.part();
        out.means.col(column) = means_;
        out.variances.col(column) = variances_;
        part.fields->multiply(tape.value(part.field_values), sampler.last_draw(), fields_);
        out.fields.col(column) = fields_;
        for (int b = 0; b < count(part.blocks); ++b) {
            if (out.v[b].size() > 0) out.v[b].col(column) = sampler.sites(b).mixing.v();
            if (out.residuals[b].size() == 0) continue;
            out.residuals[b].col(column) = sampler.sites(b).residual;
            out.leverages[b].col(column) = sampler.sites(b).leverage;
        }
    }

    Vector means_, variances_, fields_;
};

bool warm_up(Chains& chains, int sweeps) {
    if (chains.model().exact()) return true;
    const bool started = chains.for_each([&](Worker& worker) {
        if (!chains.begin_sweep(worker)) return false;
        worker.sampler.invert(chains.tape());
        worker.sampler.mark_uninformed();
        return true;
    });
    return started && chains.burn_in(sweeps);
}

}  // namespace

std::vector<PartPosterior> sample_posterior(const Model& model, const Vector& theta,
                                            const PosteriorOptions& options, Runtime runtime) {
    if (options.chains < 1 || options.kept < 1 || options.thin < 1) {
        throw std::invalid_argument("the numbers of chains and samples must be positive");
    }
    const int parts = count(model.parts());
    std::vector<PartPosterior> out;
    out.reserve(parts);
    for (const Part& part : model.parts()) out.push_back(allocate(part, options));
    Chains chains(model, options.chains, options.seed, runtime);
    std::vector<Recorder> recorders(chains.workers().size());
    const auto record = [&](Worker& worker) {
        return recorders[(worker.chain * parts) + worker.part].run(chains, worker, options, out[worker.part]);
    };
    if (!chains.move_to(theta) || !warm_up(chains, options.burn_in) || !chains.for_each(record)) {
        throw std::domain_error("The posterior precision is not positive definite at these parameters.");
    }
    for (int part = 0; part < parts; ++part) {
        PartPosterior& total = out[part];
        total.mean = total.variance = Vector::Zero(total.means.rows());
        for (int k = part; k < count(recorders); k += parts) total.mean += recorders[k].mean / options.chains;
        for (int k = part; k < count(recorders); k += parts) {
            total.variance +=
                (recorders[k].spread + (recorders[k].mean - total.mean).cwiseAbs2()) / options.chains;
        }
    }
    return out;
}

}  // namespace ngme
