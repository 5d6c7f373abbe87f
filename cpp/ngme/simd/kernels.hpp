// The vectorised kernels. kernels.cpp is compiled once per instruction set; the best one that the
// processor runs is chosen when first needed. Only plain data crosses this header, so no function
// compiled for one instruction set can be linked into code for another.
#pragma once

#include <cstdint>

namespace ngme {

/// Eight xoshiro256++ generators side by side.
struct StreamState {
    static constexpr int kLanes = 8;
    std::uint64_t words[4][kLanes];
};

/// An input that is either one value per item (step 1) or one value for all (step 0).
struct Column {
    const double* data;
    int step;
};

/// A mixing law GIG(p, a, b) whose parameters are affine in its shape k: p = p0 + p1 k, a = a1 k, b = b1 k.
struct GigFamily {
    double p0, p1, a1, b1;
};

/// Sites u = mu (v - 1) + sqrt(nugget + variance v) z, at their current v, given the data and all v.
struct CavityInput {
    int size;
    GigFamily family;
    Column mu, variance, nugget, shape;
    const double* v;
    const double* residual;  ///< e = E[u] - mu (v - 1)
    const double* leverage;  ///< 1 - Var[u] / (nugget + variance v), in [0, 1]
};

/// Expectations over a site's own v, minus their values at the current v. With
/// E = current variance + leverage * variance * (v' - v), see docs/fitting.md for a and zeta.
struct CavityOutput {
    double* shift;     ///< zeta: E[u] moves by Var[u] zeta, and the force a by -leverage zeta
    double* coupling;  ///< a zeta + 1 / E, the weight of Cov(W, u) in the score of the site's row
    double* mu;        ///< a (v' - 1)
    double* variance;  ///< (a^2 - leverage / E) v' / 2
    double* nugget;    ///< (a^2 - leverage / E) / 2
    double* shape;     ///< p1 log v' - (a1 v' + b1 / v') / 2; its current value is not subtracted
};

/// Entry (i, j) is data[i * row_step + j * column_step].
struct Strided {
    const double* data;
    long row_step, column_step;
};

/// C -= A diag(scale) B, for A of rows x depth and C of rows x columns, both stored by columns.
struct Product {
    int rows, columns, depth;
    const double* a;
    long lda;
    Strided b;
    double* c;
    long ldc;
    bool lower = false;  ///< only entries with column <= row + diagonal matter; others may be spoilt
    int diagonal = 0;
    const double* scale = nullptr;  ///< null for ones
    long scale_step = 0;
};

struct Kernels {
    const char* name;
    void (*uniforms)(StreamState& state, int n, double* out);
    void (*normals)(StreamState& state, int n, double* out);
    /// Draws GIG(p, a, b). `v` is clamped to [1e-300, 1e300]; `log_v` is not, and may be null.
    void (*gig)(StreamState& state, int n, Column p, Column a, Column b, double* v, double* log_v);
    void (*cavity)(const CavityInput& in, const CavityOutput& out);
    void (*subtract_product)(const Product& product);
    /// LDL' of up to four columns, in place, with D on the diagonal.
    void (*eliminate_columns)(int rows, int columns, double* panel, long ld);
    /// One front's part of x <- D^-1 L^-1 x, and of x <- L^-T x.
    void (*solve_forward)(int rows, int columns, const double* panel, double* x);
    void (*solve_backward)(int rows, int columns, const double* panel, double* x);
};

/// The kernels for this processor. The environment variable NGME_SIMD (portable, avx2) caps the choice.
const Kernels& kernels();

}  // namespace ngme
