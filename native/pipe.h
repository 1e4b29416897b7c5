#pragma once

#include <cstddef>
#include <memory>
#include <utility>

#include "descriptor.h"
#include "platform.h"

namespace bufduplex {

// A kernel pipe that carries spliced pages from one socket to another.
struct Pipe {
  // With a quarter of this, bulk relays measured a third slower.
  static constexpr size_t kCapacity = size_t{1} << 20U;

  static std::unique_ptr<Pipe> create() {
    auto [read_end, write_end] = platform::open_splice_pipe(kCapacity);
    if (!read_end) return nullptr;
    auto pipe = std::make_unique<Pipe>();
    pipe->read_end = std::move(read_end);
    pipe->write_end = std::move(write_end);
    return pipe;
  }

  [[nodiscard]] bool empty() const { return size == 0; }

  Descriptor read_end;
  Descriptor write_end;
  size_t size = 0;
};

}  // namespace bufduplex
