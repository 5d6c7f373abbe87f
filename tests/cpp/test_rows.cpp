// The products of sparse rows against dense ones.
#include "check.hpp"
#include "dense.hpp"
#include "ngme/linalg/rows.hpp"

namespace ngme::test {
namespace {

constexpr int kColumns = 40;

/// Stencils of each width, long and short, between rows that follow no rule and empty ones.
Pattern mixed_rows() {
    Pattern rows;
    const auto add = [&](const Indices& offsets, int first, int end, int step) {
        for (int column = first; column < end; column += step) {
            for (const int offset : offsets) rows.index.push_back(column + offset);
            rows.close_line();
        }
    };
    add({0}, 0, kColumns, 1);
    add({0, 1}, 3, 7, 1);
    add({0, 1}, 0, kColumns - 1, 1);
    add({}, 0, 10, 1);
    add({0, 2, 3}, 0, kColumns - 3, 1);
    add({0, 5}, 0, 30, 2);
    add({0, 1, 2, 4}, 20, 32, 1);
    add({0}, 25, kColumns, 1);
    return rows;
}

TEST(rows_multiply_as_dense_ones_do) {
    const Pattern pattern = mixed_rows();
    const int n = pattern.lines();
    const Vector values = normal_draws(pattern.entries(), 1);
    Matrix m = Matrix::Zero(n, kColumns);
    for (int i = 0; i < n; ++i) {
        for (int k = pattern.start[i]; k < pattern.start[i + 1]; ++k) m(i, pattern.index[k]) = values[k];
    }
    const Pattern lower = gram_pattern({&pattern}, kColumns);
    const Rows rows(pattern, identity_order(kColumns), &lower);
    const Vector x = normal_draws(kColumns, 2);
    const Vector y = normal_draws(n, 3);

    Vector out;
    rows.multiply(values, x, out);
    CHECK_NEAR(out, dense_product(m, x), 1e-12);
    for (int begin = 0; begin + 13 <= n; begin += 7) {
        Vector piece(13);
        rows.multiply(values, x, begin, 13, piece.data());
        CHECK_NEAR(piece, out.segment(begin, 13), 0);
        rows.dot(values, values, begin, 13, piece.data());
        for (int i = 0; i < 13; ++i) CHECK_NEAR(piece[i], m.row(begin + i).squaredNorm(), 1e-12);
    }
    out.setZero(kColumns);
    rows.add_transposed(values, y, out);
    CHECK_NEAR(out, dense_product(m.transpose(), y), 1e-12);

    Matrix gram(kColumns, kColumns);
    for (int j = 0; j < kColumns; ++j) gram.col(j) = dense_product(m.transpose(), m.col(j).cwiseProduct(y));
    Vector q = Vector::Zero(lower.entries());
    rows.add_gram(values, y, q);
    CHECK_NEAR(q, values_on(lower, gram), 1e-12);

    Vector covariances;
    Vector alone;
    rows.project(values, q, out, &covariances);
    rows.project(values, q, alone, nullptr);
    CHECK_NEAR(alone, out, 0);
    for (int i = 0; i < n; ++i) {
        const Vector product = dense_product(gram, m.row(i).transpose());
        CHECK_NEAR(out[i], product.dot(m.row(i).transpose()), 1e-10);
        for (int k = pattern.start[i]; k < pattern.start[i + 1]; ++k)
            CHECK_NEAR(covariances[k], product[pattern.index[k]], 1e-10);
    }
}

}  // namespace
}  // namespace ngme::test
