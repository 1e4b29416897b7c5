#pragma once

#include <sys/types.h>

#include <utility>

#include "descriptor.h"

namespace bufduplex {

// A socket's descriptor, and the first error that a flow met on it. The kernel gives an error to one call only, and
// then shows what looks like a clean end: without this record, one direction's write would hide a reset from the
// other direction's read.
struct Endpoint {
  explicit Endpoint(Descriptor owned) : descriptor(std::move(owned)) {}

  [[nodiscard]] int fd() const { return descriptor.get(); }

  // Returns the first error.
  int fail(int error) {
    if (first_error == 0) first_error = error;
    return first_error;
  }

  // The result of a read, with the error in place of a false end.
  [[nodiscard]] ssize_t checked(ssize_t count) const { return count == 0 ? first_error : count; }

  Descriptor descriptor;
  int first_error = 0;
};

}  // namespace bufduplex
