// Counts the heap allocations of the engine and the tests. The linker routes them here, on Linux only.
#pragma once

namespace ngme::test {

long allocations();

}  // namespace ngme::test
